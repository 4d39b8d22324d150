"""A sparse design matrix: mostly dummies, held as their codes.

A product with it is then a scatter or a gather for each factor, however many levels that has.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import crossprod, matvec
from jaxreg._core.result import Result, static
from jaxreg._fitting.moments.grouping import interacted
from jaxreg._fitting.moments.layout import Scattered
from jaxreg._fitting.moments.summing import ByCode


class Term(Result):
    """A variable times a factor's dummies, diag(v) D. The codes are in range in every row."""

    values: Array
    codes: Array
    count: int = static()

    def sums(self, vector: Array) -> Array:
        return Scattered(self.codes, (self.count,)).sums([self.values * vector])[0]

    def crossprod(self, other: "Term", weight: Array) -> Array:
        cells = Scattered(self.codes * other.count + other.codes, (self.count, other.count))
        return cells.sums([weight * self.values * other.values])[0]


class Columns(NamedTuple):
    """The matrix [diag(v_1) D_1, ..., Z] of terms and then dense columns. Unused rows are 0."""

    terms: tuple[Term, ...]
    dense: Array | None

    def matrix(self) -> Array:
        parts = [interacted(t.values[:, None], t.codes, t.count) for t in self.terms]
        return jnp.concatenate(parts if self.dense is None else [*parts, self.dense], -1)

    def times(self, coefficients: Array) -> Array:
        """`matrix() @ coefficients`"""
        parts, start = [], 0
        for term in self.terms:
            own = coefficients[start : (start := start + term.count)]
            parts.append(term.values * at_codes(own, term.codes))
        if self.dense is not None:
            parts.append(matvec(self.dense, coefficients[start:]))
        return sum(parts[1:], parts[0])

    def sums(self, vector: Array) -> Array:
        """`vector @ matrix()`"""
        of_dense = [] if self.dense is None else [crossprod(vector, self.dense)]
        return jnp.concatenate([*(term.sums(vector) for term in self.terms), *of_dense])

    def sums_by(self, vector: Array, codes: Array, count: int) -> list[ByCode]:
        """The same for each code. Once they are summed, `side_by_side` makes them a matrix."""
        parts = [
            ByCode(codes * term.count + term.codes, vector * term.values, count * term.count)
            for term in self.terms
        ]
        if self.dense is not None:
            parts.append(ByCode(codes, vector[:, None] * self.dense, count))
        return parts

    def gram(self, weight: Array) -> Array:
        """`matrix().T @ diag(weight) @ matrix()`"""
        terms, n_terms = self.terms, len(self.terms)
        blocks = {
            (i, j): terms[i].crossprod(terms[j], weight)
            for j in range(n_terms)
            for i in range(j + 1)
        }
        if self.dense is not None:
            blocks[n_terms, n_terms] = crossprod(weight[:, None] * self.dense, self.dense)
            for i, term in enumerate(terms):
                weighted = (weight * term.values)[:, None] * self.dense
                blocks[i, n_terms] = Scattered(term.codes, (term.count,)).sums([weighted])[0]
        places = range(n_terms + (self.dense is not None))
        return jnp.block(
            [[blocks[i, j] if i <= j else blocks[j, i].T for j in places] for i in places]
        )


def side_by_side(sums: list[Array], count: int) -> Array:
    return jnp.concatenate([part.reshape(count, -1) for part in sums], -1)


def at_codes(values: Array, codes: Array) -> Array:
    """They must be in range."""
    return values.at[codes].get(mode="promise_in_bounds", wrap_negative_indices=False)
