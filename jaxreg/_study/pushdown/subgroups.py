"""From the moments of fine cells of rows to each subgroup's fit, under any covariance."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxreg._core.batching import Operand, take
from jaxreg._core.types import PyTree
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.dispatch import HostState
from jaxreg._fitting.least_squares.distant_rows import fit_with_meat
from jaxreg._fitting.least_squares.from_sums import fit_moments
from jaxreg._fitting.moments.moments import Moments, extent_of, no_rows, pool, with_constants
from jaxreg._fitting.state import BothModels, FitState
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.devices import Backend
from jaxreg._runtime.engine import run_to_host
from jaxreg._runtime.padding import bucket
from jaxreg._study.accumulation import in_subgroup_order, solved
from jaxreg._study.batches import Part, RowsByCell, by_width, in_order
from jaxreg._study.pushdown.residuals import CodedCells, ResidualPass
from jaxreg._tables.labels import factorize

_VALUES_AT_ONCE = 2**22


def members(
    codes: np.ndarray, n_codes: int, values_each: int, fewest: int = 1
) -> Iterator[Part[np.ndarray]]:
    """Batches of codes, with the positions of the items that have them, filled out with -1.

    An item of a negative code is in none.
    """
    cells, positions = RowsByCell(codes, codes >= 0, n_codes), np.arange(codes.size)
    sizes, place = np.unique(cells.sizes, return_inverse=True)
    widths = np.array([bucket(size, fewest, 4 if size <= 1024 else 2) for size in sizes.tolist()])
    for width, _, own in by_width(
        widths[place].tolist(), lambda w: _VALUES_AT_ONCE // (w * values_each)
    ):
        yield Part(own, cells.padded(positions, own, width))


def with_empty_cell(cells: Moments) -> Moments:
    """One more along the first axis, at the position -1."""
    (_, *others, k), r = cells.mean.shape, extent_of(cells).low.shape[-1]
    return jax.tree.map(
        lambda *parts: np.concatenate(parts), cells, no_rows((1, *others), k, r, "float64")
    )


def _pool(cells: Moments, constants: Array | None) -> Moments:
    return pool(cells if constants is None else with_constants(cells, constants))


def pooled(
    cells: Moments,
    codes: np.ndarray,
    n_codes: int,
    backend: Backend,
    constants: np.ndarray | None = None,
) -> Moments:
    """The cells of each code together. They lie along a first axis, and further axes are kept.

    `constants` are further variables that have one value in each cell, as a factor's dummies do.
    """
    if constants is None and np.array_equal(np.sort(codes), np.arange(n_codes)):
        return take(cells, np.argsort(codes))
    (_, *others, k), cells = cells.mean.shape, with_empty_cell(cells)
    if constants is not None:
        k, constants = k + constants.shape[1], np.pad(constants, [(0, 1), (0, 0)])
    parts = []
    for own, positions in members(codes, n_codes, math.prod(others) * k * k):
        last = partial(np.moveaxis, source=1, destination=1 + len(others))
        shared = np.s_[:, *[None] * len(others)]
        values = None if constants is None else constants[positions][shared]
        with backend.for_statistics().active():
            found = run_to_host(
                _pool,
                cells=Operand(jax.tree.map(last, take(cells, positions)), (own.size, *others)),
                constants=Operand(values, (own.size, *[1] * len(others))),
            )
        parts.append(Part(own, found))
    return in_order(parts)


_FEWEST_CLUSTERS, _FEWEST_POINTS = 16, 16


class SplitFit(NamedTuple):
    """The work on one split, for some outcomes."""

    cells: CodedCells
    moments: Moments
    """The cells', with the axes (cells, outcomes)."""
    spec: Spec
    backend: Backend

    def by_group(self, unit: np.ndarray, n_units: int) -> Moments:
        """Of all the variables, for units that are made of cells: (units, outcomes, groups)."""
        (group, dummies), n_groups = (self.cells.group, self.cells.dummies), self.spec.n_groups
        codes = np.where(group >= 0, unit * np.int64(n_groups) + group, -1)
        cells, constants = self.moments, None
        if dummies.shape[1]:  # Cells that have the same dummies are first pooled without them.
            _, example, alike = np.unique(
                np.column_stack([codes, np.packbits(dummies == 1, 1)]), True, True, axis=0
            )
            cells = pooled(cells, np.where(codes < 0, -1, alike), example.size, self.backend)
            codes, constants = codes[example], dummies[example]
        found = pooled(cells, codes, n_units * n_groups, self.backend, constants)
        return jax.tree.map(
            lambda a: a.reshape(n_units, n_groups, *a.shape[1:]).swapaxes(1, 2), found
        )

    def fitted(self) -> HostState:
        """With the axes (subgroups, outcomes)."""
        if not self.spec.is_robust:
            every = self.by_group(self.cells.subgroup, self.cells.n_subgroups)
            return solved(every, self.spec, self.backend)
        with self.backend.for_statistics().active():
            parts = self._with_sandwich() if self.spec.is_sandwich else self._with_clusters()
            return in_subgroup_order(parts)

    def _with_sandwich(self) -> list[Part[HostState]]:
        every = self.by_group(self.cells.subgroup, self.cells.n_subgroups)
        again = ResidualPass(self.cells, every, self.spec, self.backend)
        (subgroup, group, points, sums), parts = again.summed(), []
        values_each = points.lines.u[0].size * self.spec.n_groups
        for own, positions in members(subgroup, len(every.count), values_each, _FEWEST_POINTS):
            shape = own.size, every.count.shape[1]
            state = run_to_host(
                bind(fit_with_meat, self.spec),
                every=Operand(take(every, own), shape),
                group=Operand(
                    np.where(positions < 0, -1, group[positions])[:, None], (own.size, 1)
                ),
                points=Operand(_by_outcome(points, positions), shape),
                sums=Operand(take(sums, own), shape),
            )
            parts.append(Part(own, HostState.of(state)))
        return parts

    def _with_clusters(self) -> list[Part[HostState]]:
        """A unit is a cluster's rows in one subgroup."""
        assert self.cells.cluster is not None
        width = np.int64(self.cells.cluster.max()) + 2
        unit, keys, _ = factorize(self.cells.subgroup * width + (self.cells.cluster + 1))
        clusters, owner = self.by_group(unit, len(keys)), np.array(keys) // width
        every = pooled(clusters, owner, self.cells.n_subgroups, self.backend)
        again, singletons = ResidualPass(self.cells, every, self.spec, self.backend), None
        if self.spec.n_controls and again.may_have_singletons(clusters, owner):
            subgroup, cluster, group, counts = again.singletons()
            place = np.searchsorted(np.array(keys), subgroup * width + (cluster + 1))
            singletons = BothModels(*np.zeros((2, len(keys) + 1, *every.count.shape[1:])))
            for total, own_counts in zip(singletons, counts):
                np.add.at(total.swapaxes(1, 2), (place, group), own_counts)
        clusters, parts = with_empty_cell(clusters), []
        for own, positions in members(
            owner, len(every.count), every.cross[0].size, _FEWEST_CLUSTERS
        ):
            shape = own.size, every.count.shape[1]
            state = run_to_host(
                bind(_fit_clusters, self.spec),
                every=Operand(take(every, own), shape),
                clusters=Operand(_by_outcome((clusters, singletons), positions), shape),
            )
            parts.append(Part(own, HostState.of(state)))
        return parts


def _by_outcome(items: PyTree, positions: np.ndarray) -> PyTree:
    """From the axes (items, outcomes), those at these positions: (subgroups, outcomes, items)."""
    return jax.tree.map(lambda leaf: leaf[positions].swapaxes(1, 2), items)


def _fit_clusters(
    spec: Spec, every: Moments, clusters: tuple[Moments, BothModels[Array] | None]
) -> FitState:
    return fit_moments(spec, every, *clusters)
