"""The moments of each cell of rows, summed by the table's engine.

A cell is one combination of group, subgroup, factor controls and cluster. The engine sums
d = v - c and d d' about a centre c, as `moments/passes.py` does. One pass is enough if the table's
first rows tell which columns have missing values, and give a centre that is near every subgroup.
The sums themselves show when that is not so, and they are then made again.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from jax import Array

from jaxreg._core.algebra import diagonal
from jaxreg._core.batching import Operand
from jaxreg._core.types import AnyArray, Label
from jaxreg._fitting.moments.moments import Extent, Moments, from_sums
from jaxreg._fitting.moments.tolerances import rounding_error
from jaxreg._runtime.devices import Backend
from jaxreg._runtime.engine import run_to_host
from jaxreg._tables.columns import as_column, numbers_of
from jaxreg._tables.engines import LazyTable
from jaxreg._tables.queries import ROWS, Cells, Known, Query, Total

_FIRST_ROWS = 1000
_MAX_MAGNIFICATION = 256
"""How much larger the squares about the centre may be than those about the mean."""


class Columns(NamedTuple):
    """What is summed for some outcomes."""

    variables: list[tuple[Label, ...]]
    """For each outcome: its covariates, the numeric controls, and itself."""
    n_covariates: int
    weights: Label
    keys: tuple[Label, ...]
    """Those whose labels make the cells."""

    @property
    def numbers(self) -> list[Label]:
        return list(dict.fromkeys(itertools.chain(*self.variables)))


class Guess(NamedTuple):
    """What a pass assumes."""

    incomplete: frozenset[Label]
    """The columns that have missing values. Only they are tested for them."""
    centre: Mapping[Label, float | np.ndarray]
    """Each column's: one for all the rows, or one for each of the `known` cells."""
    known: Known | None = None

    @staticmethod
    def from_first_rows(table: LazyTable, names: Sequence[Label]) -> "Guess":
        numbers = {f"c{i}": table.number(name) for i, name in enumerate(names)}
        head = table.collect(table.frame.head(_FIRST_ROWS).select(**numbers))
        incomplete, centre = set(), {}
        for name, column in zip(names, head.iter_columns()):
            values = numbers_of(name, as_column(name, column.to_native()))
            incomplete |= {name} if np.isnan(values).any() else set()
            finite = np.sort(values[np.isfinite(values)])
            centre[name] = float(finite[finite.size // 2]) if finite.size else 0.0
        return Guess(frozenset(incomplete), centre)


class UsedRows:
    """A query's terms for the rows that have all of some columns, and a positive weight."""

    def __init__(
        self, query: Query, incomplete: frozenset[Label] = frozenset(), weights: Label = None
    ) -> None:
        self._query, self.weight = query, None
        names = sorted(incomplete, key=str)
        numbers = map(query.number, names if weights is None else [*names, weights])
        tests = [~number.is_null() & ~number.is_nan() for number in numbers]
        tests += [query.number(weights) > 0] if weights is not None else []
        self.used = query.named(functools.reduce(operator.and_, tests), 0) if tests else None
        if weights is not None:
            self.weight = self.or_zero(query.number(weights))

    def or_zero(self, value: nw.Expr) -> nw.Expr:
        if self.used is not None:
            value = nw.when(self.used).then(value).otherwise(0.0)
        return self._query.named(value, 1)

    def or_null(self, value: nw.Expr) -> nw.Expr:
        return value if self.used is None else nw.when(self.used).then(value)

    def weighted(self, value: nw.Expr) -> nw.Expr:
        return value if self.weight is None else self.weight * value

    def count(self, flag: nw.Expr | None = None) -> str:
        """The total of those that are used, and for which any flag holds."""
        if not (flags := [each for each in (self.used, flag) if each is not None]):
            return ROWS
        is_counted = functools.reduce(operator.and_, flags)
        return self._query.total(nw.when(is_counted).then(1.0).otherwise(0.0))


class Sums(NamedTuple):
    """With the axes (cells, outcomes), and named as the arguments of `from_sums`."""

    count: Array  # type: ignore[assignment]
    weight: Array
    centre: Array
    first: Array
    second: Array
    extent: Extent

    def moments(self, backend: Backend) -> Moments:
        with backend.for_statistics().active():
            return run_to_host(_moments, sums=Operand(self, self.count.shape))


def _moments(sums: Sums) -> Moments:
    return from_sums(*sums, rounding_error(diagonal(sums.second), sums.count))


class CellSums(NamedTuple):
    cells: Cells
    sums: Sums
    guess: Guess
    """It knows of all the missing values."""


class _Totals:
    """The names of the totals over one set of rows. Outcomes that use those rows share them."""

    def __init__(
        self, query: Query, rows: UsedRows, centre: Callable[[Label], nw.Expr | float]
    ) -> None:
        self._query, self._rows, self.count = query, rows, rows.count()
        self.weight = self.count if rows.weight is None else query.total(rows.weight)
        self._moved = functools.cache(lambda name: rows.or_zero(query.number(name) - centre(name)))
        self.product, self.end = functools.cache(self._product), functools.cache(self._end)

    def _product(self, *names: Label) -> str:
        product = functools.reduce(operator.mul, map(self._moved, names))
        return self._query.total(self._rows.weighted(product))

    def _end(self, name: Label, how: Total) -> str:
        return self._query.total(self._rows.or_null(self._query.number(name)), how)

    def of(self, variables: tuple[Label, ...], n_covariates: int) -> list[np.ndarray]:
        """As `Sums` has them, but for the centre and the invalid rows."""
        places, x = range(len(variables)), variables[:n_covariates]
        second = [
            [self.product(*(variables[k] for k in sorted((i, j)))) for j in places] for i in places
        ]
        ends = ([self.end(name, how) for name in x] for how in ("min", "max"))
        return list(
            map(np.array, (self.count, self.weight, [*map(self.product, variables)], second, *ends))
        )


def _one_pass(table: LazyTable, columns: Columns, guess: Guess, progress: bool | None) -> CellSums:
    query, weights = Query(table, columns.keys, guess.known), columns.weights

    @functools.cache
    def centre(name: Label) -> nw.Expr | float:
        own = guess.centre[name]
        return query.parameter(own) if isinstance(own, np.ndarray) else own

    @functools.cache
    def over_rows_with(names: frozenset[Label]) -> _Totals:
        return _Totals(query, UsedRows(query, names, weights), centre)

    names = [
        over_rows_with(guess.incomplete & {*own}).of(own, columns.n_covariates)
        for own in columns.variables
    ]
    present = {
        name: query.total(query.number(name), "count")
        for name in columns.numbers
        if name not in guess.incomplete
    }
    negative = None if weights is None else UsedRows(query).count(query.number(weights) < 0)
    cells, totals, known_cell = query.run("Summing", progress)
    n_cells = totals[ROWS].size

    def values(own: np.ndarray) -> np.ndarray:
        return np.stack([totals[name] for name in own.ravel()], -1).reshape(n_cells, *own.shape)

    count, weight, first, second, low, high = (values(np.stack(kind)) for kind in zip(*names))
    centres = np.array([[guess.centre[name] for name in own] for own in columns.variables])
    centres = centres if guess.known is None else np.moveaxis(centres, -1, 0)[known_cell]
    has_rows, is_invalid = count[..., None] > 0, np.zeros(count.shape, bool)
    is_invalid |= False if negative is None else totals[negative][:, None] > 0
    ends = np.where(has_rows, low, np.inf), np.where(has_rows, high, -np.inf)
    arrays = count.astype(np.int32), weight, np.where(has_rows, centres, 0), first, second
    sums = Sums._make([*arrays, Extent._make([*ends, is_invalid])])
    lacking = {name for name, total in present.items() if (totals[total] < totals[ROWS]).any()}
    with_nan = np.argwhere(np.isnan(first).any(0))
    lacking |= {columns.variables[outcome][place] for outcome, place in with_nan}
    return CellSums(cells, sums, guess._replace(incomplete=guess.incomplete | lacking))


def summed(table: LazyTable, columns: Columns, guess: Guess, progress: bool | None) -> CellSums:
    """Again, if the pass meets missing values that the guess did not know of."""
    while (
        found := _one_pass(table, columns, guess, progress)
    ).guess.incomplete != guess.incomplete:
        guess = found.guess
    return found


def better_centres(
    found: CellSums, columns: Columns, keys: Sequence[Label], line: np.ndarray
) -> Guess | None:
    """None if the one centre has cost no line its digits. Otherwise each gets its own mean.

    `line` numbers each cell's subgroup and group, whose columns are `keys`. It is -1 if not used.
    """

    def by_line(values: AnyArray) -> np.ndarray:
        totals = np.zeros((line.max() + 2, *values.shape[1:]))
        np.add.at(totals, line, values)
        return totals

    sums = found.sums
    with np.errstate(all="ignore"):
        count, weight = by_line(sums.count)[..., None], by_line(sums.weight)[..., None]
        first, squares = by_line(sums.first), by_line(sums.second.diagonal(0, -2, -1))
        is_far = (count > 1) & (squares > _MAX_MAGNIFICATION * (squares - first**2 / weight))
        if not is_far[:-1].any():
            return None
        known, example = found.cells.distinct(keys, np.argsort(line < 0))  # The used ones first
        centre = {}
        for name in columns.numbers:
            places = [
                (i, own.index(name)) for i, own in enumerate(columns.variables) if name in own
            ]
            outcomes, place = np.transpose(places)
            shift = first[:, outcomes, place].sum(1) / weight[:, outcomes, 0].sum(1)
            centre[name] = (
                found.guess.centre[name] + np.where(np.isfinite(shift), shift, 0)[line[example]]
            )
    return found.guess._replace(centre=centre, known=known)
