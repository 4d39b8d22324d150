"""The residuals that the checks read, in long form, with the sums over cells that they make.

A large table is sampled, so that printing a report is never a second analysis.
The costs are rough nanoseconds on one CPU core. They are counted and not timed, so a table always
gets the same checks.
"""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxreg._core.batching import take
from jaxreg._fitting.estimator import RowDiagnostics
from jaxreg._fitting.state import Fit
from jaxreg._study.residuals import diagnostics
from jaxreg._study.study import Study
from jaxreg._tables.encoding import Encoded
from jaxreg._tables.others import MOST_ROWS

_FOR_RESIDUALS = 1.2e9
_STEPS = 4
"""A search for the estimates costs about so many fits by least squares."""
_MOST_ROWS, _FEWEST_ROWS = 2**19, 2000
"""The first bounds the memory. Below the second, some datasets are left out in place of rows."""


class Sample(NamedTuple):
    """What the checks read."""

    rows: np.ndarray
    """Their positions, in order. All have a design."""
    outcomes: np.ndarray
    n_datasets: int
    has_every_row: bool
    """Of those datasets."""


def sample_of(study: Study, n_label_columns: int, n_studies: int) -> Sample:
    """Everything, if that is affordable. Else a seeded sample of rows, and then of datasets."""
    rows, rng = study.rows, np.random.default_rng(0)
    n_rows, n_outcomes, n_subgroups = rows.group.size, len(rows.y), len(study.subgroups)
    fitting = 200 + 20 * len(rows.controls) + len(rows.controls) ** 2 / 4
    per_value = 250 + 25 * (1 + len(rows.x)) ** 2 * (1 + study.spec.is_clustered)
    per_value += int(fitting * (_STEPS if study.spec.traits.searches else 1))
    per_value += int(100 * n_label_columns * min(MOST_ROWS / n_rows, 1))
    n_values = max(int(_FOR_RESIDUALS / per_value) // n_studies, 1)
    if n_rows * n_outcomes <= n_values and n_rows <= _MOST_ROWS:
        every = np.flatnonzero(rows.has_design())
        return Sample(every, np.arange(n_outcomes), study.n_datasets, True)
    wanted = min(max(n_values // n_outcomes, _FEWEST_ROWS * n_subgroups), n_values, _MOST_ROWS)
    has_every_row = wanted >= n_rows or n_rows <= _FEWEST_ROWS * n_subgroups
    levels = [rows.cluster] if study.spec.is_mixed and rows.cluster is not None else rows.absorbed
    if wanted >= n_rows:
        chosen = np.arange(n_rows)
    elif has_every_row:
        chosen = _of_some_labels(rows.segment, wanted / n_rows, rng)
    elif levels:  # A level's effect needs all its rows.
        chosen = _of_some_labels(levels[0], wanted / n_rows, rng)[: 2 * wanted]
    else:  # The other columns are known for the first rows, and gross errors are extremes.
        first, columns = np.arange(min(MOST_ROWS, wanted // 2)), [*rows.x, rows.y[0]]
        drawn = rng.integers(n_rows, size=wanted - first.size)
        chosen = np.unique(np.concatenate([first, drawn, *map(_extremes, columns)]))
    chosen = chosen[rows._replace(y=rows.x[0][None]).at(chosen).has_design()]
    count = min(max(n_values // max(chosen.size, 1), 1), n_outcomes)
    outcomes = np.sort(rng.permutation(n_outcomes)[:count])
    return Sample(chosen, outcomes, count * np.unique(rows.segment[chosen]).size, has_every_row)


def _of_some_labels(codes: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    n_labels = int(codes.max()) + 1
    is_chosen = rng.permutation(n_labels) < max(share * n_labels, 1)
    return np.flatnonzero(np.append(is_chosen, False)[codes])


def _extremes(column: np.ndarray) -> np.ndarray:
    return np.array([np.argmax(column == extreme.reduce(column)) for extreme in (np.fmin, np.fmax)])


LEVEL = 0.01
"""Each check's chance of a false alarm in a whole report, however many datasets that has."""
_VALUES_AT_ONCE = 2**19


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), 0)


class CellClusters(NamedTuple):
    """A unit is a cluster's rows in one cell."""

    unit: np.ndarray
    """Each row's."""
    cell: np.ndarray
    """Each unit's, as `cluster` is."""
    cluster: np.ndarray

    @staticmethod
    def of(cell: np.ndarray, cluster: np.ndarray) -> "CellClusters":
        """From each row's cell and cluster."""
        width = int(cluster.max(initial=0)) + 1
        keys, unit = np.unique(cell.astype(np.int64) * width + cluster, return_inverse=True)
        return CellClusters(unit, *np.divmod(keys, width))


@dataclasses.dataclass(frozen=True)
class RowResiduals:
    """Of the separate lines, for each used row of some datasets. A cell is a dataset's group."""

    rows: Encoded
    fit: Fit
    """Of all the datasets."""
    dataset: np.ndarray
    position: np.ndarray
    """In `rows`."""
    fits: RowDiagnostics

    @cached_property
    def cell(self) -> np.ndarray:
        return self.dataset * self.fit.count.shape[1] + self.rows.group[self.position]

    @property
    def weight(self) -> np.ndarray:
        return np.asarray(self.fits.working_weight)

    @property
    def values(self) -> np.ndarray:
        """A generalised model's are its working residuals. A mixed model's are within clusters."""
        return np.asarray(self.fits.working_residual)

    @cached_property
    def room(self) -> np.ndarray:
        """1 - h, a residual's variance over that of its error."""
        return 1 - np.asarray(self.fits.leverage)

    @cached_property
    def outcome(self) -> np.ndarray:
        return self.rows.y[self.dataset % len(self.rows.y), self.position]

    @cached_property
    def squares(self) -> np.ndarray:
        """Each cell's."""
        return self.sums(self.values**2)

    @cached_property
    def df(self) -> np.ndarray:
        """Each cell's rows, less their leverage."""
        return np.bincount(self.cell, self.room, self.fit.count.size)

    @cached_property
    def n_here(self) -> np.ndarray:
        return np.bincount(self.cell, minlength=self.fit.count.size)

    @cached_property
    def count(self) -> np.ndarray:
        """Each cell's rows, of which these may be a sample."""
        return np.ravel(self.fit.count) * (self.n_here > 0)

    @cached_property
    def standardised(self) -> np.ndarray:
        """In units of their own standard deviation, with a variance for each group."""
        precision = self.weight * ratio(self.df, self.squares)[self.cell]
        return np.sqrt(ratio(precision, self.room)) * self.values

    @cached_property
    def line_leverage(self) -> np.ndarray:
        """In its group's line, without the controls."""
        columns = np.ones(self.cell.size), *self.orthogonal_covariates
        shares = [ratio(self.weight * x**2, self.sums(x**2)[self.cell]) for x in columns]
        return np.sum(shares, 0)

    @cached_property
    def clusters(self) -> CellClusters:
        assert self.rows.cluster is not None
        return CellClusters.of(self.cell, self.rows.cluster[self.position])

    @cached_property
    def covariates(self) -> list[np.ndarray]:
        """About their cells' means."""
        return [self.centred(x[self.position]) for x in self.rows.x]

    @cached_property
    def orthogonal_covariates(self) -> list[np.ndarray]:
        """In each cell, each is less its regression on those before it."""
        found: list[np.ndarray] = []
        for x in self.covariates:
            found.append(self.left_by(found, x))
        return found

    def left_by(self, orthogonal: list[np.ndarray], values: np.ndarray) -> np.ndarray:
        for x in orthogonal:
            values = values - ratio(self.sums(values * x), self.sums(x**2))[self.cell] * x
        return values

    def sums(self, values: np.ndarray | float) -> np.ndarray:
        """Weighted, for each cell."""
        return np.bincount(self.cell, self.weight * values, self.fit.count.size)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Over each dataset's rows, without weights."""
        return np.bincount(self.dataset, values, len(self.fit.count))

    def cell_means(self, values: np.ndarray) -> np.ndarray:
        """Without weights."""
        return ratio(np.bincount(self.cell, values, self.fit.count.size), self.n_here)

    def centred(self, values: np.ndarray) -> np.ndarray:
        return values - ratio(self.sums(values), self.sums(1))[self.cell]

    def by_dataset(self, of_cells: np.ndarray) -> np.ndarray:
        return of_cells.reshape(self.fit.count.shape).sum(1)


def residuals_in_blocks(study: Study, fit: Fit, sample: Sample) -> Iterator[RowResiduals]:
    """A block has whole outcomes. A row that is fitted exactly, or has no line, is left out."""
    step = max(_VALUES_AT_ONCE // max(sample.rows.size, study.rows.group.size // 16), 1)
    for start in range(0, sample.outcomes.size if sample.rows.size else 0, step):
        used = diagnostics(study, sample.rows, sample.outcomes[start : start + step])
        is_kept = ~np.isnan(used.fits.studentized)
        is_kept &= np.isfinite(np.asarray(fit.residual_variance))[used.dataset]
        if is_kept.any():
            yield RowResiduals(study.rows, fit, *take(used, is_kept))
