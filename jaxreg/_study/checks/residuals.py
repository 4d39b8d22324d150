"""Residuals in long form, with the sums over cells that the checks make of them."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import Status
from jaxreg._fitting.state import Fit
from jaxreg._inference.request import Request
from jaxreg._study.checks.budget import Sample
from jaxreg._study.predictions import Predictions, predictions_of
from jaxreg._study.residuals import row_residuals, used_rows
from jaxreg._study.standard import solved_slopes, unmoderated_fit
from jaxreg._study.study import Study
from jaxreg._tables.encoding import Encoded

LEVEL = 0.01
"""Each check's chance of a false alarm in a whole report, however many datasets that has."""
_VALUES_AT_ONCE = 2**19


class Long(NamedTuple):
    """Values with their datasets and rows."""

    dataset: np.ndarray
    position: np.ndarray
    values: np.ndarray
    with_clusters: np.ndarray | None = None


def false_alarms(study: Study, in_all: float = LEVEL) -> float:
    """Each dataset's share of a whole report's."""
    return in_all / (study.n_datasets * study.n_parts)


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
    raw: np.ndarray
    """They may lack each line's level. A generalised model's are its working residuals."""
    predictions: Predictions | None = None
    with_clusters: np.ndarray | None = None
    """A mixed model's leverages. Its residuals are given the clusters' predicted effects."""

    @cached_property
    def cell(self) -> np.ndarray:
        return self.dataset * self.fit.count.shape[1] + self.rows.group[self.position]

    @cached_property
    def prior_weight(self) -> np.ndarray:
        weights = self.rows.weights
        return np.ones(self.position.size) if weights is None else weights[self.position]

    @cached_property
    def weight(self) -> np.ndarray:
        if self.predictions is None:
            return self.prior_weight
        return self.prior_weight * self.predictions.working_weight

    @cached_property
    def values(self) -> np.ndarray:
        return self.centred(self.raw)

    @cached_property
    def outcome(self) -> np.ndarray:
        return self.rows.y[self.dataset % len(self.rows.y), self.position]

    @cached_property
    def squares(self) -> np.ndarray:
        """Each cell's."""
        return self.sums(self.values**2)

    @cached_property
    def df(self) -> np.ndarray:
        """Each cell's share, roughly."""
        if self.with_clusters is not None:
            return np.bincount(self.cell, 1 - self.with_clusters, self.fit.count.size)
        here, in_all = (np.maximum(n - 1 - len(self.rows.x), 0) for n in (self.n_here, self.count))
        kept = ratio(np.nan_to_num(self.fit.df), self.by_dataset(in_all))
        return here * kept.repeat(self.fit.count.shape[1])

    @cached_property
    def n_here(self) -> np.ndarray:
        return np.bincount(self.cell, minlength=self.fit.count.size)

    @cached_property
    def count(self) -> np.ndarray:
        """Each cell's rows, of which these may be a sample."""
        return np.ravel(self.fit.count) * (self.n_here > 0)

    @cached_property
    def standardised(self) -> np.ndarray:
        """Weighted, and in units of their group's standard deviation."""
        precision = self.weight * ratio(self.df, self.squares)[self.cell]
        if self.with_clusters is not None:  # These are too large and uneven to be ignored.
            precision = ratio(precision, 1 - self.with_clusters)
        return np.sqrt(precision) * self.values

    @cached_property
    def unit_columns(self) -> list[np.ndarray]:
        """An orthonormal basis of each cell's weighted design, from the ones on."""
        sampled = ratio(self.n_here, self.count)
        return [
            column * np.sqrt(self.weight * ratio(sampled, self.sums(column**2))[self.cell])
            for column in (np.ones(self.cell.size), *self.orthogonal_covariates)
        ]

    @cached_property
    def leverage(self) -> np.ndarray:
        """In its group's line, without the controls."""
        return np.sum(np.square(self.unit_columns), 0)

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


def residuals_in_blocks(
    study: Study, rows: Encoded, fit: Fit, sample: Sample
) -> Iterator[RowResiduals]:
    """A block has whole outcomes. A group without a line and errors has no residuals."""
    if study.state.prior is not None:  # Residuals have their own df, whatever the tests borrow.
        fit = study.compute(unmoderated_fit, Request())
    has_line = (fit.count > 0) & np.isfinite(fit.residual_variance)[:, None]
    has_levels = study.spec.absorbs or study.spec.is_mixed
    of_outcomes = partial(_fitted_again, study) if has_levels else _from_slopes(study, fit)
    if not study.spec.traits.is_linear:
        of_outcomes, has_line = _outcomes, has_line & (fit.group_status != Status.SEPARATION)
    step = max(_VALUES_AT_ONCE // max(sample.rows.size, rows.group.size // 16), 1)
    for start in range(0, sample.outcomes.size if sample.rows.size else 0, step):
        outcomes = sample.outcomes[start : start + step]
        long = of_outcomes(rows, sample.rows, outcomes)
        keep = has_line[long.dataset, rows.group[long.position]] & np.isfinite(long.values)
        if not keep.any():
            continue
        (dataset, position, values, with_clusters), predictions = take(long, keep), None
        if not study.spec.traits.is_linear:
            predictions = predictions_of(study, rows, dataset, position)
            values = predictions.working_residual
        yield RowResiduals(rows, fit, dataset, position, values, predictions, with_clusters)


def _outcomes(rows: Encoded, chosen: np.ndarray, outcomes: np.ndarray) -> Long:
    dataset = rows.segment[chosen].astype(np.intp) * len(rows.y) + outcomes[:, None]
    y = rows.y[outcomes[:, None], chosen]
    return Long(dataset.ravel(), np.tile(chosen, outcomes.size), y.ravel())


def _fitted_again(study: Study, rows: Encoded, chosen: np.ndarray, outcomes: np.ndarray) -> Long:
    """The effects of absorbed levels and of clusters are not kept."""
    own = rows._replace(y=rows.y[outcomes]).at(chosen)
    dataset, position, _, fits = used_rows(study, own, row_residuals)
    subgroup, outcome = np.divmod(dataset, outcomes.size)
    return Long(subgroup * len(rows.y) + outcomes[outcome], chosen[position], *fits)


def _from_slopes(study: Study, fit: Fit) -> Callable[..., Long]:
    solved = study.state.solved
    slopes = fit.slope if solved is None else solved.lines.slope
    if solved is None and study.spec.compared != study.spec:  # Its fit shows other lines.
        slopes = study.compute(solved_slopes, Request())
    slopes = slopes.reshape(*fit.count.shape, -1)

    def of_outcomes(rows: Encoded, chosen: np.ndarray, outcomes: np.ndarray) -> Long:
        dataset, position, values = (
            a.reshape(outcomes.size, -1) for a in _outcomes(rows, chosen, outcomes)[:3]
        )
        group = rows.group[chosen]
        for i, x in enumerate(rows.x):
            values -= slopes[dataset, group, i] * x[chosen]
        if solved is not None and len(rows.controls):
            common, controls = np.asarray(solved.lines.control_slope), rows.controls[:, chosen]
            if len(common) == len(rows.y):
                values -= common[outcomes] @ controls
            else:
                values -= sum(slope[dataset] * z for slope, z in zip(common.T, controls))
        return Long(dataset.ravel(), position.ravel(), values.ravel())

    return of_outcomes
