"""A query's terms for each row's residual and leverage, and the sums that a sandwich makes of them.

Each sum is given by the names of its totals, in an array of its own shape.
"""

import functools
import itertools
import operator
from collections.abc import Sequence

import narwhals.stable.v2 as nw
import numpy as np

from jaxreg._fitting.covariance.spread import sign_rounding
from jaxreg._fitting.linear.leverage import leverage_rounding
from jaxreg._study.pushdown.sums import UsedRows
from jaxreg._tables.queries import Query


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
