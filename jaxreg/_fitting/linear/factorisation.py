"""One model's factorised design: (X'WX)^-1, what is estimable, and the lines' map from b.

The first `n_free` covariates have a slope in each group, and the other covariates and the controls
a common one. So Alvord's model A has n_free = r, and the parallel lines of model C have 0.

The null space, X v = 0, says what can still be estimated.
Controls that only repeat each other, such as a factor's dummies, are harmless. But where subjects
nest in the groups, any height can be moved from a group to its subjects, and where x is the year,
any slope from all the lines to the years' dummies. A line that no null vector moves is estimable,
and so is the gap between two lines that every one moves alike.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import (
    Inverse,
    diagonal,
    dot,
    matmul,
    matvec,
    some,
    total,
    transposed,
    vecmat,
    with_ones,
)
from jaxreg._core.status import Status, worst
from jaxreg._fitting.design.spec import Variant
from jaxreg._fitting.estimates.block_covariance import BlockCovariance, LineCovariance, Loading
from jaxreg._fitting.estimates.estimability import Aliasing, Estimable
from jaxreg._fitting.linear.block_inverse import BlockInverse
from jaxreg._fitting.linear.design import DesignSums
from jaxreg._fitting.moments.group_lines import GroupLines, WithinGroups, design_status, groups_of
from jaxreg._fitting.moments.tolerances import Tolerances, rounding_error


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


_MOST_MAGNIFICATION = 256
"""Of rounding error, which outcomes that share a design may suffer."""


class Reported(NamedTuple):
    """What a model reports of b, or the matrices that take b to those."""

    lines: Array
    """Each group's level and free slopes, (g, 1 + r). The matrices are (g, 1 + r, k)."""
    common: Array
    """The common slopes of parallel lines, (n,). The matrix is (n, m)."""
    controls: Array
    """The controls' slopes in the separate lines, (c,). The matrix is (c, m)."""


class Columns(NamedTuple):
    """A model's columns, as the factorisation sees them. Groups that it does not use are 0."""

    gram: Array
    """(g, k, k). With absorbed factors all the columns are common, and it is (1, k, k)."""
    n_own: int
    tolerances: Tolerances
    """In the shape of its diagonal."""
    spread: Array
    """As in `Basis`, for the common columns, (m,)."""
    to_reported: Reported


def columns_of(
    variant: Variant, sums: DesignSums, groups: GroupLines, held_at: Array | None = None
) -> Columns:
    """A level is a line's height at its group's mean x, with the others `held_at` a point.

    That is given in each group's columns, (g, k - 1), and by default is their grand mean.
    """
    spec, n_free = variant.spec, variant.n_free
    held_at = sums.grand_mean(groups.usable) if held_at is None else held_at
    to_slopes = sums.basis.transform.T
    to_mean_x = (sums.means - held_at)[:, :n_free]
    to_level = with_ones(held_at + vecmat(to_mean_x, to_slopes[:n_free]))
    to_free = jnp.tile(jnp.pad(to_slopes[:n_free], ((0, 0), (1, 0))), (spec.n_groups, 1, 1))
    to_common = to_slopes[n_free:, n_free:]
    return Columns(
        gram=groups.kept(sums.gram),
        n_own=1 + n_free,
        tolerances=sums.tolerances.each(groups.kept),
        spread=sums.basis.spread[n_free:],
        to_reported=Reported(
            lines=groups.kept(jnp.concatenate([to_level[:, None], to_free], 1)),
            common=to_common[: variant.n_common_slopes],
            controls=to_common[len(to_common) - variant.n_control_slopes :],
        ),
    )


class Factorisation(NamedTuple):
    """(X'WX)^-1 with all else that does not depend on the outcome."""

    groups: GroupLines
    gram: Array
    tolerances: Tolerances
    inverse: BlockInverse
    to_reported: Reported
    """The slope of a column that was skipped is 0."""
    null_rounding: Array
    """What rounding could make of a null vector's effect on the lines, (m,)."""
    aliasing: Aliasing | None
    df: Array
    """n - rank(X)."""
    status: Array
    """A failure that the design causes, LOW_PRECISION, or OK."""

    @property
    def loading(self) -> Loading:
        """How each group's level and slopes move with the common coefficients."""
        return Loading.of(self.inverse.loading(self.to_reported.lines))

    @property
    def to_estimates(self) -> Array:
        """The same for all the levels and slopes, and then for the common slopes, (p + n, m)."""
        return jnp.concatenate([self.loading.flat(), self.to_reported.common])

    @property
    def is_reduced(self) -> bool:
        """Whether those are fewer than the common coefficients, and so stand in for them."""
        n_estimates, n_common = self.to_estimates.shape
        return n_common > n_estimates

    @property
    def each_column(self) -> Array:
        """An identity matrix for each group."""
        identity = jnp.eye(self.gram.shape[-1], dtype=self.gram.dtype)
        return jnp.broadcast_to(identity, self.gram.shape)

    def changes_in_estimates(self) -> Array:
        """Those that a score of 1 in each group's columns makes, (g, k, p + n)."""
        inverse, (to_lines, to_common, _) = self.inverse, self.to_reported
        in_common = inverse.common.times_rows(inverse.loading(self.each_column))
        changes = matmul(in_common, self.to_estimates.T)
        if not inverse.n_own:
            return changes
        is_own = jnp.eye(len(to_lines), dtype=bool)[:, None, :, None]
        in_lines = lax.collapse(jnp.where(is_own, self.changes_in_own_line()[:, :, None], 0), 2)
        return changes + jnp.pad(in_lines, ((0, 0), (0, 0), (0, len(to_common))))

    def changes_in_own_line(self) -> Array:
        """Their part that is not through the common coefficients, (g, k, 1 + r)."""
        inverse = self.inverse
        in_line = inverse.own.times_rows(self.to_reported.lines[..., : inverse.n_own])
        return jnp.pad(transposed(in_line), ((0, 0), (0, inverse.common.scale.size), (0, 0)))

    def reported(self, coefficients: Array) -> Reported:
        """From b, (g, k)."""
        to_lines, to_common, to_controls = self.to_reported
        common = coefficients[0, self.inverse.n_own :]
        return Reported(
            matvec(to_lines, coefficients), matvec(to_common, common), matvec(to_controls, common)
        )

    def unscaled(self) -> BlockCovariance:
        """(X'WX)^-1 for what is reported: its covariance if the error variance were 1."""
        (to_lines, to_common, to_controls), inverse = self.to_reported, self.inverse
        blocks = LineCovariance.of(inverse.own.between_rows(to_lines[..., : inverse.n_own]))
        of_controls = inverse.common.variances(to_controls)
        if not self.is_reduced:
            shared = inverse.common.matrix()
            return BlockCovariance(blocks, self.loading, shared, to_common, of_controls)
        shared = inverse.common.between_rows(self.to_estimates)
        dense = BlockCovariance.dense(shared, len(to_lines), len(to_common))
        return dense._replace(blocks=blocks, of_controls=of_controls)

    def keeps_digits(self, pivots: Array) -> Array:
        """Whether columns that were made for more rows, which gave these pivots, suit its own.

        They do not if its rows lie far from the others, or make the columns nearly collinear.
        """
        own, squares = self.inverse.pivots, self.inverse.like_pivots(diagonal(self.gram))
        is_lost = (pivots > 0) & (squares > _MOST_MAGNIFICATION * own)
        has_line = self.groups.usable | (self.groups.status == Status.TOO_FEW_ROWS.value)
        return ~is_lost.any() & has_line.all() & (self.status != Status.NON_FINITE.value)

    def null_space(self, inverse: BlockInverse) -> NullSpace:
        """Of this design, or of some of its rows."""
        loading = Loading.of(inverse.loading(self.to_reported.lines))
        squares, centre = self.groups.squares, self.groups.centre
        return NullSpace.of(loading, inverse.common, self.null_rounding, squares, centre)


def factorise(variant: Variant, sums: DesignSums, held_at: Array | None = None) -> Factorisation:
    """`sums` are this model's, and `held_at` is as in `columns_of`."""
    groups = groups_of(sums.moments, variant.n_free, variant.spec.fewest_residual_df)
    return factorise_columns(variant, sums, groups, columns_of(variant, sums, groups, held_at))


def factorise_columns(
    variant: Variant,
    sums: DesignSums,
    groups: GroupLines,
    columns: Columns,
    n_absorbed: Array | int = 0,
) -> Factorisation:
    """`n_absorbed` counts the coefficients of levels that were swept out of the columns."""
    spec, (gram, n_own, tolerances, spread, to_reported) = variant.spec, columns
    inverse = BlockInverse.of(gram, n_own, tolerances.singular)
    of_common = tolerances.each(inverse.inherited)
    df = (total(groups.n_rows) - n_absorbed - inverse.rank).astype(gram.dtype)
    status = design_status(
        sums.moments,
        groups,
        lacks_df=df < spec.fewest_residual_df,
        is_imprecise=of_common.loses_digits(inverse.common),
        is_infinite=~jnp.isfinite(tolerances.singular).all(),
    )
    if not variant.n_free:
        status = worst(status, WithinGroups.of(sums.moments, groups).status)

    def if_kept(to_slopes: Array, first: int) -> Array:
        is_kept = inverse.common.is_kept[first : first + len(to_slopes)]
        return jnp.where(is_kept[:, None], to_slopes, 0)

    n_given = spec.n_covariates - variant.n_free + spec.n_controls
    n_common = len(spread)
    sizes = total(groups.weight) * spread**2
    factorisation = Factorisation(
        groups=groups,
        gram=gram,
        tolerances=tolerances,
        inverse=inverse,
        to_reported=to_reported._replace(
            common=if_kept(to_reported.common, n_common - n_given),
            controls=if_kept(to_reported.controls, n_common - len(to_reported.controls)),
        ),
        null_rounding=lax.stop_gradient(jnp.sqrt(of_common.singular**2 + rounding_error(sizes))),
        aliasing=None,
        df=df,
        status=status,
    )
    if spec.traits.has_intercept and not (spec.n_controls or spec.absorbs):
        return factorisation
    aliasing = factorisation.null_space(inverse).aliasing(groups.usable)
    return factorisation._replace(aliasing=aliasing)


def group_df_of(design: Factorisation) -> Array:
    """Each group's rows less their leverage. It needs X'WX by group."""
    inverse, groups = design.inverse, design.groups
    in_common = total(dot(inverse.left_by_lines(design.gram), inverse.common.matrix()))
    return groups.kept(groups.n_rows - inverse.n_own) - in_common
