"""Residuals in long form, with the sums over cells that the checks make of them."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from jaxreg._fitting.model import Fit
from jaxreg._inference.request import Request
from jaxreg._study.residuals import used_rows
from jaxreg._study.standard import solved_slopes
from jaxreg._study.study import Study
from jaxreg._tables.annotated import dense_blocks
from jaxreg._tables.encoding import Encoded

LEVEL = 0.01
"""Each check's chance of a false alarm in a whole report, however many datasets that has."""
_VALUES_AT_ONCE = 2**20


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), 0)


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
    """They may lack each line's level."""

    @cached_property
    def cell(self) -> np.ndarray:
        return self.dataset * self.fit.count.shape[1] + self.rows.group[self.position]

    @cached_property
    def weight(self) -> np.ndarray:
        weights = self.rows.weights
        return np.ones(self.position.size) if weights is None else weights[self.position]

    @cached_property
    def values(self) -> np.ndarray:
        return self.centred(self.raw)

    @cached_property
    def squares(self) -> np.ndarray:
        """Each cell's."""
        return self.sums(self.values**2)

    @cached_property
    def df(self) -> np.ndarray:
        """Each cell's share, roughly."""
        count = np.bincount(self.cell, minlength=self.fit.count.size).reshape(self.fit.count.shape)
        own = np.maximum(count - 1 - len(self.rows.x), 0)
        return (own * ratio(np.nan_to_num(self.fit.df), own.sum(1))[:, None]).ravel()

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

    def centred(self, values: np.ndarray) -> np.ndarray:
        return values - ratio(self.sums(values), self.sums(1))[self.cell]

    def by_dataset(self, of_cells: np.ndarray) -> np.ndarray:
        return of_cells.reshape(self.fit.count.shape).sum(1)


def residuals_in_blocks(study: Study, rows: Encoded, fit: Fit) -> Iterator[RowResiduals]:
    """A block has whole outcomes. A group without a line and errors has no residuals."""
    has_line = (fit.count > 0) & np.isfinite(fit.residual_variance)[:, None]
    for dataset, position, values in _blocks(study, rows, fit):
        keep = has_line[dataset, rows.group[position]] & np.isfinite(values)
        if keep.any():
            yield RowResiduals(rows, fit, dataset[keep], position[keep], values[keep])


def _blocks(study: Study, rows: Encoded, fit: Fit) -> Iterator[tuple[np.ndarray, ...]]:
    """Only absorbed levels need the rows to be fitted again. Otherwise the slopes are enough."""
    n_outcomes, solved = len(rows.y), study.sums.solved
    if study.spec.absorbs:
        start = 0
        for y in dense_blocks(rows.y):
            dataset, position, _, fits = used_rows(study, rows._replace(y=y))
            subgroup, outcome = np.divmod(dataset, len(y))
            yield subgroup * n_outcomes + start + outcome, position, fits.residual
            start += len(y)
        return
    slopes = fit.slope if solved is None else solved.lines.slope
    if study.spec.is_focal and solved is None:  # Its fit shows two lines, and not its slopes.
        slopes = study.compute(solved_slopes, Request())
    slopes = slopes.reshape(*fit.count.shape, -1)
    design, step = np.flatnonzero(rows.has_design()), max(_VALUES_AT_ONCE // rows.group.size, 1)
    group, segment = rows.group[design], rows.segment[design].astype(np.intp)
    for start in range(0, n_outcomes, step):
        outcomes = np.arange(start, min(start + step, n_outcomes))
        dataset, values = segment * n_outcomes + outcomes[:, None], rows.y[outcomes][:, design]
        for i, x in enumerate(rows.x):
            values -= slopes[dataset, group, i] * x[design]
        if solved is not None and len(rows.controls):
            common, controls = np.asarray(solved.lines.common_slope), rows.controls[:, design]
            if len(common) == n_outcomes:
                values -= common[outcomes] @ controls
            else:
                values -= sum(slope[dataset] * z for slope, z in zip(common.T, controls))
        yield dataset.ravel(), np.tile(design, outcomes.size), values.ravel()
