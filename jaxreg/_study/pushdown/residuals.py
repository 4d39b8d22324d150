"""A second pass in the engine, for the sums that need each row's residual or leverage.

A factor's dummies are constant in a cell, so there the forms of `distant_rows.py` need only
d = (1, the numeric variables less their group's means). The engine is given each cell's forms.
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
from jaxreg._core.types import AnyArray, Label, as_constant
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.least_squares.distant_rows import Points, RowForms, row_forms
from jaxreg._fitting.linear.leverage import leverage_rounding
from jaxreg._fitting.moments.moments import Moments, means_about
from jaxreg._fitting.state import BothModels
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.devices import Backend
from jaxreg._runtime.engine import run_to_host
from jaxreg._study.pushdown.sums import Columns, UsedRows
from jaxreg._tables.engines import LazyTable
from jaxreg._tables.queries import Cells, Known, Query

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


class _Row(NamedTuple):
    """A query's terms for one outcome."""

    used: UsedRows
    d: list[nw.Expr]
    """Without the 1. They are 0 in the other rows."""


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

    def _row(self, query: Query, outcome: int, centre: np.ndarray) -> _Row:
        columns = self._cells.columns
        names = columns.variables[outcome]
        used = UsedRows(query, self._cells.incomplete & {*names}, columns.weights)
        moved = (query.number(name) - query.parameter(own) for name, own in zip(names, centre.T))
        return _Row(used, list(map(used.or_zero, moved)))

    def _leverage(
        self, query: Query, row: _Row, form: AnyArray, outcome: int, to_all: np.ndarray
    ) -> nw.Expr:
        """w d'H d, where H = E' form E. It does not depend on y."""
        subgroup, _, group = self._lines(outcome)
        n_blocks = 1 + subgroup.size * form[0, 0, 0].size // _VALUES_AT_ONCE
        h = np.concatenate(
            [
                to_all[own].mT @ _finite(form[subgroup[own], outcome, group[own]]) @ to_all[own]
                for own in np.array_split(np.arange(subgroup.size), n_blocks)
            ]
        )[:, :-1, :-1]
        lower = np.tril(h) + np.tril(h, -1)
        terms = [_linear(query, lower[:, i, : i + 1], row.d) for i in range(lower.shape[1])]
        return query.named(
            row.used.weighted(_added([terms[0], *map(operator.mul, terms[1:], row.d)])), 2
        )

    def points(self) -> tuple[np.ndarray, np.ndarray, BothModels[Points]]:
        """Stand-ins for the rows: their subgroups, groups, and each model's (points, outcomes)."""
        (known, example), columns = self._known, self._cells.columns
        query, pending = Query(self._cells.table, (), known), []
        for outcome in range(len(columns.variables)):
            centre, to_all = self._to_all(outcome)
            row = self._row(query, outcome, centre)
            pending.append(
                (to_all, [self._meat(query, row, forms, outcome, to_all) for forms in self._forms])
            )
        _, totals, cell = query.run("Summing residuals", self._backend.progress)

        def summed(name: str) -> np.ndarray:
            return np.bincount(cell, totals[name], example.size)

        def of_model(to_all: np.ndarray, products: np.ndarray, n_fixing: str | None) -> Points:
            meat = np.stack([*map(summed, products.ravel())], -1).reshape(-1, *products.shape)
            d, mass = _same_second_moments(_finite(meat))
            if n_fixing is not None:
                mass = np.where(summed(n_fixing)[:, None] > 0, np.nan, mass)
            u = (d @ to_all[..., :-1].mT).reshape(-1, to_all.shape[1])
            return Points(as_constant(u), as_constant(mass.ravel()))

        each = [BothModels(*(of_model(to_all, *names) for names in own)) for to_all, own in pending]
        points = jax.tree.map(lambda *outcomes: np.stack(outcomes, 1), *each)
        cells = example.repeat(2 * (len(columns.variables[0]) - 1))
        return self._cells.subgroup[cells], self._cells.group[cells], points

    def _meat(
        self, query: Query, row: _Row, forms: RowForms, outcome: int, to_all: np.ndarray
    ) -> tuple[np.ndarray, str | None]:
        """The names of sum(w^2 e^2 d d' / (1 - h)^k), and of the rows that alone fix a line."""
        on_d = np.einsum("cu,cud->cd", _finite(forms.residual[self._lines(outcome)]), to_all)
        residual = _linear(query, on_d, row.d)
        if row.used.used is not None:
            residual = nw.when(row.used.used).then(residual).otherwise(0.0)
        score = query.named(row.used.weighted(residual), 2)
        mass, n_fixing = score * score, None
        if self._spec.covariance in ("HC2", "HC3"):
            leverage = self._leverage(query, row, forms.leverage, outcome, to_all)
            in_line = leverage
            if forms is self._forms.parallel or self._spec.n_controls:
                in_line = self._leverage(query, row, forms.own_leverage, outcome, to_all)
            room = query.named(nw.when(_is_one(leverage)).then(1.0).otherwise(1 - leverage), 3)
            mass = mass / (room if self._spec.covariance == "HC2" else room * room)
            n_fixing = row.used.count(_is_one(in_line))
        mass, factors = query.named(mass, 4), [[], *([own] for own in row.d[:-1])]
        products = np.empty((len(factors),) * 2, object)
        for i, j in itertools.combinations_with_replacement(range(len(factors)), 2):
            term = functools.reduce(operator.mul, factors[i] + factors[j], mass)
            products[i, j] = products[j, i] = query.total(term)
        return products, n_fixing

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
                    self._leverage(query, row, form, outcome, to_all) for form in forms[1:]
                )
                names.append(row.used.count(_is_one(whole) & ~_is_one(in_line)))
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


def _added(terms: Sequence[nw.Expr]) -> nw.Expr:
    return functools.reduce(operator.add, terms)


def _linear(query: Query, coefficients: np.ndarray, d: Sequence[nw.Expr]) -> nw.Expr:
    """Each cell's coefficients of 1 and of the first of d."""
    constant, *slopes = coefficients.T
    terms = [query.parameter(slope) * own for slope, own in zip(slopes, d) if slope.any()]
    return _added([query.parameter(constant), *terms])


def _is_one(leverage: nw.Expr) -> nw.Expr:
    return 1 - leverage < leverage_rounding(np.float64)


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
