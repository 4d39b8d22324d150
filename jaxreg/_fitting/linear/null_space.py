"""The null space of the design, X v = 0, which says what can still be estimated.

Controls that only repeat each other, such as a factor's dummies, are harmless. But where subjects
nest in the groups, any height can be moved from a group to its subjects, and where x is the year,
any slope from all the lines to the years' dummies. A line that no null vector moves is estimable,
and so is the gap between two lines that every one moves alike.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import Inverse, matmul, some, total, transposed
from jaxreg._fitting.estimates.block_covariance import Loading
from jaxreg._fitting.estimates.estimability import Aliasing, Estimable
from jaxreg._fitting.moments.tolerances import rounding_error


class NullSpace(NamedTuple):
    """The null vectors v. A contrast l is estimable if it is orthogonal to them: l'v = 0.

    They are in units of a root sum of squares.
    """

    values: Array
    """Of each line's level at one x and of its slopes, (g, 1 + r, m)."""
    rounding: Array
    """(m,)"""

    @staticmethod
    def of(
        loading: Loading, inverse: Inverse, tolerance: Array, squares: Array, x: Array
    ) -> "NullSpace":
        """`squares` are those of each group's ones and centred x, (g, 1 + r), and `x` its mean."""
        loading, inverse, squares, x = lax.stop_gradient((loading, inverse, squares, x))
        between = total(total(squares[..., None] * loading.matrix() ** 2, 0), 0)
        along = matmul(loading.flat(), transposed(inverse.rows)).reshape(*squares.shape, -1)
        values = Loading.of(along).moved(-x).matrix() * jnp.sqrt(total(squares, 0))[:, None]
        rounding = inverse.rounding(jnp.sqrt(tolerance**2 + rounding_error(between)))
        return NullSpace(jnp.where(inverse.is_kept, 0, values), rounding)

    def _exceeds(self, values: Array) -> Array:
        return jnp.abs(values) > self.rounding

    def moves(self, values: Array) -> Array:
        return self._exceeds(values).any(-1)

    def vanishes(self, values: Array) -> Estimable:
        moves = self.moves(values)
        return Estimable(~some(moves[..., 1:]), ~some(moves))

    def causes(self, usable: Array) -> Estimable:
        """The first variable that moves the usable lines apart, or else that moves them at all."""

        def moves(values: Array) -> Array:
            return (self._exceeds(values) & usable[:, None, None]).any(0).astype(jnp.int32)

        harm = 2 * moves(self.values - self.values[jnp.argmax(usable)]) + moves(self.values)
        return Estimable(harm.at[0].set(0).max(0).argmax(), harm.max(0).argmax())

    def aliasing(self, usable: Array) -> Aliasing:
        alike = self.vanishes(self.values[:, None] - self.values)
        like = Estimable(*(jnp.argmax(flags & usable, -1).astype(jnp.int32) for flags in alike))
        each_slope = ~self.moves(self.values)[:, 1:]
        return Aliasing(self.vanishes(self.values), like, self.causes(usable), each_slope)

    def loses_more_than(self, before: Aliasing, usable: Array) -> Array:
        """Whether a gap or a slope that was estimable before is not so here."""
        slopes, lines = (self.vanishes(self.values - self.values[like]) for like in before.like)
        loses_slope = before.alone.slope & ~self.vanishes(self.values).slope
        return some(usable & (~slopes.slope | ~lines.line | loses_slope))
