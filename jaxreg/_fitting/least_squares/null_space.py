"""What can still be estimated when some combination of the variables vanishes.

Controls that only repeat each other, such as a factor's dummies, are harmless. But where subjects
nest in the groups, any height can be moved from a group to its subjects, and where x is the year,
any slope from all the lines to the years' dummies. A line's drift is how it moves then. A line
without drift is known, and so is the gap between two lines that drift alike.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import Inverse, matmul, some, total, transposed
from jaxreg._core.status import Status, first_status
from jaxreg._fitting.estimates.block_covariance import Loading
from jaxreg._fitting.moments.tolerances import rounding_error


class Estimable(NamedTuple):
    """Whether an estimate exists: one of slopes, and one that needs a height too."""

    slope: Array
    line: Array

    @property
    def slope_status(self) -> Array:
        return first_status((~self.slope, Status.COLLINEAR))

    @property
    def line_status(self) -> Array:
        return first_status((~self.slope, Status.COLLINEAR), (~self.line, Status.SLOPES_ONLY))


class NullSpace(NamedTuple):
    """Along each vanishing combination, in units of a root sum of squares."""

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

    def culprits(self, usable: Array) -> Estimable:
        """The first variable that moves the usable lines apart, or else that moves them at all."""

        def moves(values: Array) -> Array:
            return (self._exceeds(values) & usable[:, None, None]).any(0).astype(jnp.int32)

        harm = 2 * moves(self.values - self.values[jnp.argmax(usable)]) + moves(self.values)
        return Estimable(harm.at[0].set(0).max(0).argmax(), harm.max(0).argmax())


class Aliasing(NamedTuple):
    """For each group."""

    alone: Estimable
    like: Estimable
    """The first usable group that drifts in the same way."""
    culprit: Estimable
    """A position among the variables with a common slope."""
    known_slopes: Array
    """Each by itself, (g, r)."""

    @staticmethod
    def of(null_space: NullSpace, usable: Array) -> "Aliasing":
        alike = null_space.vanishes(null_space.values[:, None] - null_space.values)
        like = Estimable(*(jnp.argmax(flags & usable, -1).astype(jnp.int32) for flags in alike))
        known_slopes = ~null_space.moves(null_space.values)[:, 1:]
        return Aliasing(
            null_space.vanishes(null_space.values), like, null_space.culprits(usable), known_slopes
        )

    def of_line(self, group: Array | int) -> Estimable:
        return Estimable(*(flags[group] for flags in self.alone))

    def of_gap(self, first: Array | int, second: Array | int) -> Estimable:
        return Estimable(*(like[first] == like[second] for like in self.like))

    def of_contrasts(self, weights: Array) -> Estimable:
        """For weights on the groups, (q, g). They must cancel among those that drift alike."""
        rounding = 64 * jnp.finfo(weights.dtype).eps * jnp.abs(weights).sum(-1, keepdims=True)

        def cancel(like: Array, is_alone: Array) -> Array:
            sums = matmul(weights, (like[:, None] == like).astype(weights.dtype))
            return (is_alone | (jnp.abs(sums) <= rounding) | (jnp.abs(weights) <= rounding)).all()

        return Estimable(*map(cancel, self.like, self.alone))

    def of_all_gaps(self, usable: Array) -> Estimable:
        return Estimable(*(~some(usable & (like != jnp.argmax(usable))) for like in self.like))

    def is_worsened_by(self, null_space: NullSpace, usable: Array) -> Array:
        """Whether a gap or a slope is lost that is known here."""
        slopes, lines = (
            null_space.vanishes(null_space.values - null_space.values[like]) for like in self.like
        )
        loses_slope = self.alone.slope & ~null_space.vanishes(null_space.values).slope
        return some(usable & (~slopes.slope | ~lines.line | loses_slope))
