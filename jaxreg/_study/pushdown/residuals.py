"""A second pass in the engine, for the sums that need each row's residual or leverage.

A factor's dummies are constant in a cell, so there the forms of `distant_rows.py` need only
d = (1, the numeric variables less their group's means). The engine is given each cell's forms.

Each sum is given by the names of its totals, in an array of its own shape.
"""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import narwhals.stable.v2 as nw
import numpy as np

from jaxreg._core.batching import Operand, take
from jaxreg._core.types import AnyArray, Label, PyTree, as_constant
from jaxreg._fitting.covariance.spread import ResidualSizes, sign_rounding
from jaxreg._fitting.design.spec import Spec, Variant, variants_of
from jaxreg._fitting.least_squares.distant_rows import GroupSums, Points, RowForms, row_forms
from jaxreg._fitting.linear.leverage import leverage_rounding
from jaxreg._fitting.moments.moments import Moments, means_about
from jaxreg._fitting.state import BothModels
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.devices import Backend
from jaxreg._runtime.engine import run_to_host
from jaxreg._study.pushdown.sums import Columns, UsedRows
from jaxreg._tables.engines import LazyTable
from jaxreg._tables.queries import Cells, Known, Query


class RowTerms:
    """For one outcome. Each form has a first axis of the query's known cells."""

    def __init__(self, query: Query, used: UsedRows, d: list[nw.Expr]) -> None:
        """`d` lacks the 1, ends with the outcome, and is 0 in the rows that are not used."""
        self._query, self.used, self._d = query, used, d

    def _linear(self, form: np.ndarray) -> nw.Expr:
        """From the coefficients of 1 and of the first of d."""
        constant, *slopes = form.T
        parameter = self._query.parameter
        terms = [parameter(slope) * own for slope, own in zip(slopes, self._d) if slope.any()]
        return _added([parameter(constant), *terms])

    def value(self, form: np.ndarray) -> nw.Expr:
        """Of a linear form in d, times the root of the weight. It is 0 in an unused row."""
        value = self._linear(form)
        if self.used.weight is not None:
            value = value * self.used.weight**0.5
        if self.used.used is not None:
            value = nw.when(self.used.used).then(value).otherwise(0.0)
        return self._query.named(value, 2)

    def leverage(self, form: np.ndarray) -> nw.Expr:
        """w d'H d, which does not depend on y."""
        lower = np.tril(form) + np.tril(form, -1)
        first, *others = (self._linear(lower[:, i, : i + 1]) for i in range(lower.shape[1]))
        quadratic = _added([first, *map(operator.mul, others, self._d)])
        return self._query.named(self.used.weighted(quadratic), 2)

    def over_room(self, leverage: nw.Expr) -> nw.Expr:
        """1 / (1 - h), or 0 for a row that is fitted exactly."""
        room = nw.when(is_one(leverage)).then(np.inf).otherwise(1 - leverage)
        return self._query.named(1 / room, 3)

    def meat(self, mass: nw.Expr) -> np.ndarray:
        """sum(w mass d d'), without the outcome."""
        mass, size = self._query.named(self.used.weighted(mass), 4), len(self._d)
        return self._products(mass, [None, *self._d[:-1]], np.indices((size, size)))

    def first_moments(self, flag: nw.Expr) -> np.ndarray:
        """sum(sqrt(w) d) over the flagged rows, without the outcome."""
        ones = self.value(np.ones((self._query.n_known, 1)))
        mass = self._query.named(nw.when(flag).then(ones).otherwise(0.0), 4)
        return self._products(mass, [None, *self._d[:-1]], np.indices((len(self._d),)))

    def shares(self, line_basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `first` and `second` of `LinesAlone`, from the forms of a row's coordinates."""
        u = [self.value(form) for form in line_basis.swapaxes(0, 1)]
        leverage = _added([coordinate * coordinate for coordinate in u])
        first = self.over_room(leverage)
        second = self._query.named((1 - 2 * leverage) * first * first, 4)
        down, across = np.tril_indices(len(u))
        fours = np.array(np.broadcast_arrays(down[:, None], across[:, None], down, across))
        return self._products(first, u, fours), self._products(second, u, fours)

    def sizes(self, residual: nw.Expr, over_room: nw.Expr) -> list[np.ndarray]:
        """The fields of `ResidualSizes`, from the residuals in units of their root mean square."""
        e = self._query.named(residual * over_room**0.5, 4)
        size, least = e.abs(), sign_rounding(np.float64)
        sign = (e > least).cast(nw.Float64) - (e < -least).cast(nw.Float64)
        totals = map(self._query.total, (sign, e, size, e * e, e * size))
        return [np.array(name) for name in (self.used.count(over_room > 0), *totals)]

    def _products(
        self, mass: nw.Expr, factors: Sequence[nw.Expr | None], which: np.ndarray
    ) -> np.ndarray:
        """sum(mass times the factors that the first axis of `which` picks). None stands for 1."""
        totals = {}
        for picked in itertools.combinations_with_replacement(range(len(factors)), len(which)):
            own = [factor for i in picked if (factor := factors[i]) is not None]
            totals[picked] = self._query.total(functools.reduce(operator.mul, own, mass))
        entries = np.sort(which, 0).reshape(len(which), -1).T.tolist()
        return np.reshape([totals[tuple(picked)] for picked in entries], which.shape[1:])


def is_one(leverage: nw.Expr) -> nw.Expr:
    return 1 - leverage < leverage_rounding(np.float64)


def _added(terms: Sequence[nw.Expr]) -> nw.Expr:
    return functools.reduce(operator.add, terms)


_VALUES_AT_ONCE = 2**23
_NEARLY_ONE = 1 - 1e-6


class CodedCells(NamedTuple):
    """A table's cells as one split sees them, with what a query on them needs."""

    table: LazyTable
    columns: Columns
    incomplete: frozenset[Label]
    labels: Cells
    model_keys: tuple[Label, ...]
    """The columns of the groups, the split and the factors."""
    cluster_key: Label
    n_subgroups: int
    subgroup: np.ndarray
    group: np.ndarray
    """It is -1 for a cell that lacks a label which the model needs."""
    cluster: np.ndarray | None
    dummies: np.ndarray
    """(cells, d)"""


class Summed(NamedTuple):
    """What a sandwich needs of the rows."""

    subgroup: np.ndarray
    group: np.ndarray
    """Of each point that stands in for them."""
    points: BothModels[Points]
    """With the axes (points, outcomes)."""
    sums: BothModels[GroupSums]
    """With the axes (subgroups, outcomes, groups)."""


class ResidualPass:
    def __init__(self, cells: CodedCells, every: Moments, spec: Spec, backend: Backend) -> None:
        """`every` are the subgroups' moments, with the axes (subgroups, outcomes, groups)."""
        self._cells, self._every, self._spec, self._backend = cells, every, spec, backend

    @functools.cached_property
    def _forms(self) -> BothModels[RowForms]:
        every = Operand(self._every, self._every.count.shape[:2])
        with self._backend.for_statistics().active():
            return run_to_host(bind(row_forms, self._spec), every=every)

    @functools.cached_property
    def _known(self) -> tuple[Known, np.ndarray]:
        """The cells that are used, without their clusters; and one of the given cells for each."""
        used = np.flatnonzero(self._cells.group >= 0)
        return self._cells.labels.distinct(self._cells.model_keys, used)

    def _lines(self, outcome: int) -> tuple[np.ndarray, int, np.ndarray]:
        """Where each known cell's line is among the subgroups, outcomes and groups."""
        _, example = self._known
        return self._cells.subgroup[example], outcome, self._cells.group[example]

    def _to_all(self, outcome: int) -> tuple[np.ndarray, np.ndarray]:
        """Each known cell's means of the numeric variables, and its matrix E, for which u = E d."""
        own, dummies = (
            take(self._every._replace(cross=None), self._lines(outcome)),
            self._cells.dummies[self._known[1]],
        )
        n_cells, size = own.mean.shape
        numeric = np.r_[: size - 1 - dummies.shape[1], size - 1]
        centre = _finite(own.mean)
        centre[:, numeric.size - 1 : -1] = dummies
        to_all = np.zeros((n_cells, 1 + size, 1 + numeric.size))
        to_all[:, 0, 0], to_all[:, 1:, 0] = 1, -_finite(means_about(own, as_constant(centre)))
        to_all[:, 1 + numeric, 1 + np.arange(numeric.size)] = 1
        return centre[:, numeric], to_all

    def _row(self, query: Query, outcome: int, centre: np.ndarray) -> RowTerms:
        columns = self._cells.columns
        names = columns.variables[outcome]
        used = UsedRows(query, self._cells.incomplete & {*names}, columns.weights)
        moved = (query.number(name) - query.parameter(own) for name, own in zip(names, centre.T))
        return RowTerms(query, used, list(map(used.or_zero, moved)))

    def _quadratic(self, form: AnyArray, outcome: int, to_all: np.ndarray) -> np.ndarray:
        """Each known cell's E' form E, without the outcome."""
        subgroup, _, group = self._lines(outcome)
        n_blocks = 1 + subgroup.size * form[0, 0, 0].size // _VALUES_AT_ONCE
        blocks = [
            to_all[own].mT @ _finite(form[subgroup[own], outcome, group[own]]) @ to_all[own]
            for own in np.array_split(np.arange(subgroup.size), n_blocks)
        ]
        return np.concatenate(blocks)[:, :-1, :-1]

    def summed(self) -> Summed:
        (known, example), columns = self._known, self._cells.columns
        query, pending = Query(self._cells.table, (), known), []
        for outcome in range(len(columns.variables)):
            centre, to_all = self._to_all(outcome)
            row = self._row(query, outcome, centre)
            models = zip(variants_of(self._spec), self._forms)
            pending.append((to_all, [self._named(row, *own, outcome, to_all) for own in models]))
        _, totals, cell = query.run("Summing residuals", self._backend.progress)

        def in_cells(names: np.ndarray) -> np.ndarray:
            each = [np.bincount(cell, totals[name], example.size) for name in names.ravel()]
            return _finite(np.stack(each, -1)).reshape(-1, *names.shape)

        each = [
            BothModels(*(self._from_cells(to_all, *jax.tree.map(in_cells, own)) for own in names))
            for to_all, names in pending
        ]
        both = jax.tree.map(lambda *outcomes: np.stack(outcomes, 1), *each)
        points, sums = BothModels(*(own[0] for own in both)), BothModels(*(own[1] for own in both))
        cells = example.repeat(2 * (len(columns.variables[0]) - 1))
        return Summed(self._cells.subgroup[cells], self._cells.group[cells], points, sums)

    def _named(
        self, row: RowTerms, variant: Variant, forms: RowForms, outcome: int, to_all: np.ndarray
    ) -> tuple[np.ndarray, PyTree]:
        """The totals for one model's meat, and for its `GroupSums`."""
        covariance, lines = self._spec.covariance, self._lines(outcome)
        on_d = np.einsum("cu,cud->cd", _finite(forms.residual[lines]), to_all)
        residual = row.value(on_d)
        if covariance in ("HC0", "HC1"):
            return row.meat(residual * residual), GroupSums()
        leverage = in_line = row.leverage(self._quadratic(forms.leverage, outcome, to_all))
        sums: dict[str, PyTree] = {}
        if self._spec.n_controls or not variant.n_free:
            in_line = row.leverage(self._quadratic(forms.own_leverage, outcome, to_all))
            sums["lone_scores"] = row.first_moments(is_one(leverage) & ~is_one(in_line))
        sums["n_fixing"] = np.array(row.used.count(is_one(in_line)))
        over_room = row.over_room(leverage)
        if covariance == "robust":
            basis = _finite(forms.line_basis[lines])
            sums["shares"] = row.shares(basis @ to_all[:, : basis.shape[-1]])
        if covariance == "robust" and variant.compares_spreads:
            in_sigmas = row.value(on_d * _finite(forms.per_sigma[lines])[:, None])
            sums["spread"] = ResidualSizes._make(row.sizes(in_sigmas, over_room))
        mass = residual * residual * over_room
        return row.meat(mass * over_room if covariance == "HC3" else mass), GroupSums(**sums)

    def _from_cells(
        self, to_all: np.ndarray, meat: np.ndarray, sums: GroupSums
    ) -> tuple[Points, GroupSums]:
        """From each known cell's sums in d, for one outcome and model."""
        d, mass = _same_second_moments(meat)
        to_u, (subgroup, _, group) = to_all[..., :-1].mT, self._lines(0)
        points = Points(
            as_constant((d @ to_u).reshape(-1, to_u.shape[2])), as_constant(mass.ravel())
        )
        if sums.lone_scores is not None:
            distinct = np.random.default_rng(0).uniform(1, 2, (len(to_u), 1))  # So none cancel.
            scores = distinct * np.einsum("cd,cdu->cu", sums.lone_scores, to_u)
            sums = sums._replace(lone_scores=as_constant(scores))

        def by_line(values: np.ndarray) -> np.ndarray:
            found = np.zeros((self._cells.n_subgroups, self._spec.n_groups, *values.shape[1:]))
            np.add.at(found, (subgroup, group), values)
            return found

        return points, jax.tree.map(by_line, sums)

    def may_have_singletons(self, clusters: Moments, subgroup: np.ndarray) -> bool:
        """Whether any cluster has as much leverage in all as one such row has alone."""
        with np.errstate(all="ignore"):
            mean = self._every.mean[subgroup]
            offset = np.concatenate([np.ones_like(mean[..., :1]), means_about(clusters, mean)], -1)
            for forms in self._forms:
                form = forms.leverage[subgroup]
                at_mean = np.einsum("...i,...ij,...j", offset, form, offset)
                about_it = np.einsum("...ij,...ij", form[..., 1:, 1:], clusters.cross)
                if (clusters.weight * at_mean + about_it > _NEARLY_ONE).any():
                    return True
        return False

    def singletons(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[np.ndarray]]:
        """Cells by subgroup, cluster and group, with each model's rows that are fitted exactly."""
        (known, example), key = self._known, self._cells.cluster_key
        query, names = Query(self._cells.table, [key], known), []
        for outcome in range(len(self._cells.columns.variables)):
            centre, to_all = self._to_all(outcome)
            row = self._row(query, outcome, centre)
            for forms in self._forms:
                whole, in_line = (
                    row.leverage(self._quadratic(form, outcome, to_all))
                    for form in (forms.leverage, forms.own_leverage)
                )
                names.append(row.used.count(is_one(whole) & ~is_one(in_line)))
        cells, totals, cell = query.run("Summing leverages", self._backend.progress)
        given, clusters = self._cells.labels, self._cells.cluster
        assert clusters is not None
        hashes, first = np.unique(given.hashes[:, given.columns.index(key)], return_index=True)
        cluster = clusters[first][np.searchsorted(hashes, cells.hashes[:, 0])]
        counts = np.stack([totals[name] for name in names], -1) * (cluster >= 0)[:, None]
        kept = counts.any(1)
        own = example[cell[kept]]
        return (
            self._cells.subgroup[own],
            cluster[kept],
            self._cells.group[own],
            [counts[kept, i::2] for i in (0, 1)],
        )


def _finite(values: AnyArray) -> np.ndarray:
    """A dataset with an infinite value has its status already."""
    return np.where(np.isfinite(values), values, 0)


def _same_second_moments(meat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each sum of m d d', with d = (1, v) and p values in v: 2 p points d, and their masses.

    They are Julier and Uhlmann's sigma points: the mean of v, plus and minus sqrt(p) times each
    column of a root of its covariance.
    """
    mass, p = meat[:, 0, 0], meat.shape[1] - 1
    raw = meat / np.where(mass > 0, mass, 1)[:, None, None]
    mean, squares = raw[:, 0, 1:], raw.diagonal(0, 1, 2)[:, 1:]
    unit = np.sqrt(np.where(squares > 0, squares, 1))
    covariance = raw[:, 1:, 1:] - mean[:, :, None] * mean[:, None]
    variances, axes = np.linalg.eigh(covariance / unit[:, :, None] / unit[:, None])
    steps = axes.mT * np.sqrt(p * variances.clip(0))[..., None] * unit[:, None]
    v = mean[:, None] + np.concatenate([steps, -steps], 1)
    shares = mass[:, None].repeat(2 * p, 1) / (2 * p)
    return np.concatenate([np.ones_like(v[..., :1]), v], -1), shares
