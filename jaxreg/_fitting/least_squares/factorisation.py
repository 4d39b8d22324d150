"""The inverse of X'WX by blocks (Frisch-Waugh-Lovell), which does not depend on the outcome.

With X_g a group's own columns and Z those with a common slope,

    G_g = (X_g'W X_g)^-1 X_g'W Z_g,    S = sum over groups of (Z_g'W Z_g - Z_g'W X_g G_g),
    (X'WX)^-1 = diag((X_g'W X_g)^-1) + G S^-1 G'.

One solver serves every model. The first `n_free` covariates get a slope in each group, and the
other covariates and the controls a common one. So Alvord's model A has n_free = r, and the parallel
lines of model C have 0. In the shapes, m counts the variables with a common slope.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import (
    Inverse,
    diagonal,
    divide,
    invert,
    matmul,
    matvec,
    some,
    total,
    transposed,
)
from jaxreg._core.status import Status, first_status, worst
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.block_covariance import BlockCovariance, LineCovariance, Loading
from jaxreg._fitting.estimates.estimability import Aliasing
from jaxreg._fitting.estimates.estimates import Centres
from jaxreg._fitting.least_squares.lines import GroupTerms
from jaxreg._fitting.least_squares.null_space import NullSpace
from jaxreg._fitting.moments.controls import Controls, controls_in
from jaxreg._fitting.moments.moments import (
    Moments,
    extent_of,
    joined,
    means_about,
    origin_of,
    tolerances_of,
    variables,
)
from jaxreg._fitting.moments.tolerances import Tolerances, rounding_error


class OwnLines(NamedTuple):
    """X_g'W X_g and its inverse, for each group's own line. It is 0 if that is not usable."""

    status: Array
    n_rows: Array
    weight: Array
    cross: Array
    """Of the free covariates, (g, r, r)."""
    inverse: Inverse
    tolerances: Tolerances
    """(g, r)"""
    centre: Array
    """Their means, from the origin, (g, r)."""

    @property
    def usable(self) -> Array:
        return self.status == Status.OK.value

    @property
    def n_free(self) -> int:
        return self.centre.shape[-1]

    @property
    def squares(self) -> Array:
        """Of the ones and the free covariates, (g, 1 + r)."""
        return jnp.concatenate([self.weight[:, None], diagonal(self.cross)], -1)

    def kept(self, values: Array) -> Array:
        return jnp.where(self.usable.reshape(-1, *[1] * (values.ndim - 1)), values, 0)

    def in_all(self, tolerances: Tolerances) -> Tolerances:
        """From each group's tolerances, those of a sum over the groups."""
        return tolerances.each(lambda tolerance: jnp.sqrt(total(self.kept(tolerance) ** 2, 0)))

    def inherited(self, slopes: Array) -> Tolerances:
        """What a regression on x, with slopes (g, r, m), takes over of x's rounding, (g, m)."""
        return self.tolerances.each(
            lambda tolerance: total(jnp.abs(slopes) * tolerance[:, :, None], -2)
        )


class CommonSlopes(NamedTuple):
    """The Schur complement S: the common variables' cross-products, given the own lines."""

    cross: Array
    """Over all the usable groups, (m, m)."""
    tolerances: Tolerances
    inverse: Inverse
    loading: Loading
    """How each group's level and slopes depend on the common slopes."""
    by_group: tuple[Array, Tolerances] | None
    """Each group's `cross` and `tolerances`. None with absorbed factors."""

    @property
    def is_reduced(self) -> bool:
        """Whether the lines have fewer estimates, which then stand in for the common slopes."""
        n_groups, n_free, size = self.loading.slope.shape
        return size > n_groups * (1 + n_free)

    def null_space(self, groups: OwnLines) -> NullSpace:
        tolerance = self.tolerances.singular
        return NullSpace.of(self.loading, self.inverse, tolerance, groups.squares, groups.centre)


class Factorisation(NamedTuple):
    """(X'WX)^-1 with its blocks, the residual df n - rank(X), and what is estimable."""

    groups: OwnLines
    common: CommonSlopes | None
    unscaled: BlockCovariance
    group_terms: GroupTerms | None
    df: Array
    group_df: Array
    status: Array
    """A failure that the design causes, LOW_PRECISION, or OK."""
    aliasing: Aliasing | None


def groups_of(moments: Moments, n_free: int, fewest_df: int = 1) -> OwnLines:
    """A group needs a single row for a level. With slopes it needs `fewest_df` rows to spare."""
    x = variables(moments, slice(extent_of(moments).low.shape[-1]))
    free, squares = variables(x, slice(n_free)), diagonal(x.cross)
    tolerances = tolerances_of(free)
    inverse = invert(free.cross, tolerances.singular)
    status = first_status(
        (~jnp.isfinite(total(squares) + moments.weight), Status.NON_FINITE),
        (moments.count < (n_free + 1 + fewest_df if n_free else 1), Status.TOO_FEW_ROWS),
        (some(squares[:, :n_free] <= tolerances.singular**2), Status.CONSTANT_COVARIATE),
        (some(~inverse.is_kept), Status.COLLINEAR),
    )
    centre = means_about(free, origin_of(free))
    groups = OwnLines(status, x.count, x.weight, free.cross, inverse, tolerances, centre)
    return jax.tree.map(groups.kept, groups)._replace(status=status)


def centres_of(moments: Moments, groups: OwnLines) -> Centres:
    origin, weight = origin_of(moments), groups.weight
    mean = groups.kept(means_about(moments, origin))
    return Centres(origin, mean, divide(total(weight[:, None] * mean, 0), total(weight)))


def common_moments(moments: Moments, controls: Controls | None, n_free: int) -> Controls | None:
    """Of the covariates that are not free, and then the controls."""
    r = extent_of(moments).low.shape[-1]
    if n_free == r:
        return controls
    x = variables(moments, slice(r))
    every = x if controls is None else joined(x, *controls)
    return controls_in(every, n_free)


def level_loading(moments: Moments, groups: OwnLines, held_at: Array | None = None) -> Array:
    """A level is taken with the common variables at their grand mean, unless `held_at` says."""
    if held_at is not None:
        return groups.kept(-means_about(moments, held_at))
    _, mean, grand_mean = centres_of(moments, groups)
    return grand_mean - mean


def _common(
    groups: OwnLines, given: Controls, pooled: Array | None, held_at: Array | None
) -> CommonSlopes:
    """Residualise the common variables on x within each group, then pool (Frisch-Waugh-Lovell)."""
    moments, with_x = given.moments, groups.kept(given.with_x)
    left, own_tolerances = groups.kept(moments.cross), tolerances_of(moments).each(groups.kept)
    if pooled is None:
        pooled, tolerances = total(left, 0), groups.in_all(own_tolerances)
    else:
        of_sums = Tolerances.of(rounding_error(diagonal(pooled), total(groups.n_rows)))
        tolerances = groups.in_all(tolerances_of(moments, with_sums=False)).each(jnp.hypot, of_sums)
    on_x = with_x
    if groups.n_free:
        on_x = transposed(groups.inverse.times_rows(transposed(with_x)))
        size, inherited = on_x.shape[-1], groups.inherited(on_x)
        left -= matmul(transposed(with_x), on_x)
        pooled -= matmul(with_x.reshape(-1, size).T, on_x.reshape(-1, size))
        own_tolerances = own_tolerances.each(jnp.add, inherited)
        tolerances = tolerances.each(jnp.add, groups.in_all(inherited))
    loading = Loading(level_loading(moments, groups, held_at), -on_x)
    return CommonSlopes(
        pooled, tolerances, invert(pooled, tolerances.singular), loading, (left, own_tolerances)
    )


def unscaled_covariance(
    spec: Spec, groups: OwnLines, common: CommonSlopes | None
) -> BlockCovariance:
    """(X'WX)^-1: the estimates' covariance if the error variance were 1."""
    (n_groups, r), dtype = groups.centre.shape, groups.weight.dtype
    own = divide(1.0, groups.weight), jnp.zeros_like(groups.centre), groups.inverse.matrix()
    blocks = LineCovariance(*map(jnp.zeros_like, own)) if spec.absorbs else LineCovariance(*own)
    if common is None:
        nothing = Loading.of(jnp.zeros((n_groups, 1 + r, 0), dtype))
        return BlockCovariance(blocks, nothing, jnp.zeros((0, 0), dtype))
    of_controls = controls_part(spec, groups, common.inverse.diagonal())
    with_slope = None
    if has_one_slope(spec, groups):
        column = common.inverse.matrix()[0]
        with_slope = jnp.append(matvec(common.loading.level, column), column[0])
    terms = terms_part(spec, groups)
    parts = (
        of_controls,
        with_slope,
        None if terms is None else common.inverse.matrix()[terms, terms],
    )
    if not common.is_reduced:
        return BlockCovariance(blocks, common.loading, common.inverse.matrix(), *parts)
    shared = common.inverse.between_rows(common.loading.flat())
    return BlockCovariance(blocks, Loading.identity(n_groups, r, dtype), shared, *parts)


def has_one_slope(spec: Spec, groups: OwnLines) -> bool:
    """Whether these are parallel lines in one x, whose slope is the first common one."""
    return not groups.n_free and spec.offers("relative_potency")


def controls_part(spec: Spec, groups: OwnLines, values: Array) -> Array | None:
    """Of values for the common variables. Only the separate lines report the controls' slopes."""
    return values[..., -spec.n_controls :] if spec.n_controls and groups.n_free else None


def terms_part(spec: Spec, groups: OwnLines) -> slice | None:
    """Where the slopes of `TermEstimates` are among the common ones, if this model keeps them."""
    is_kept = spec.keeps_terms and not groups.n_free
    return slice(-(spec.n_covariates + spec.n_controls), None) if is_kept else None


def _group_terms(spec: Spec, groups: OwnLines, common: CommonSlopes | None) -> GroupTerms:
    if common is None:
        return GroupTerms(jnp.zeros((len(groups.n_rows), 0, 0), groups.weight.dtype), None)
    assert common.by_group is not None
    inverse, (left, _) = common.inverse.matrix(), common.by_group
    reach = common.inverse.times_rows(common.loading.flat()) if common.is_reduced else inverse
    of_controls = controls_part(spec, groups, total(matmul(inverse, left) * inverse))
    terms = terms_part(spec, groups)
    of_terms = None if terms is None else matmul(matmul(inverse[terms], left), inverse[terms].T)
    return GroupTerms(matmul(matmul(reach, left), reach.T), of_controls, of_terms)


def design_status(
    moments: Moments, groups: OwnLines, common: CommonSlopes | None, lacks_df: Array
) -> Array:
    is_infinite = some(groups.status == Status.NON_FINITE.value)
    is_imprecise = some(_loses_digits(groups.inverse, groups.tolerances))
    if common is not None:
        is_infinite |= ~jnp.isfinite(total(diagonal(common.cross)))
        is_imprecise |= _loses_digits(common.inverse, common.tolerances)
    return first_status(
        (some(extent_of(moments).is_invalid), Status.INVALID_INPUT),
        (is_infinite, Status.NON_FINITE),
        (some(groups.usable) & lacks_df, Status.TOO_FEW_ROWS),
        (is_imprecise, Status.LOW_PRECISION),
    )


def _loses_digits(inverse: Inverse, tolerances: Tolerances) -> Array:
    """Whether any variable, given those before it, has less variation left than its tolerance."""
    return some(inverse.rounding(tolerances.low_precision) ** 2 * inverse.scale > 1)


def covariates_status(groups: OwnLines, common: CommonSlopes, n_common: int) -> Array:
    """Covariates with a common slope come ahead of the controls, and none may be dropped."""
    is_constant = (diagonal(common.cross) <= common.tolerances.singular**2)[:n_common]
    return first_status(
        (~some(groups.usable), Status.OK),
        (some(is_constant), Status.CONSTANT_COVARIATE),
        (some(~common.inverse.is_kept[:n_common]), Status.COLLINEAR),
    )


def factorise(
    spec: Spec,
    groups: OwnLines,
    moments: Moments,
    controls: Controls | None,
    pooled: Array | None,
    held_at: Array | None = None,
) -> Factorisation:
    """`moments` has the covariates first. `pooled` is as from `read_controls`, if it is at hand."""
    given = common_moments(moments, controls, groups.n_free)
    common = given and _common(groups, given, pooled, held_at)
    group_df = groups.kept(groups.n_rows - (groups.n_free + 1))
    df = total(group_df) - (0 if common is None else common.inverse.rank)
    status, aliasing = design_status(moments, groups, common, df < spec.fewest_residual_df), None
    if common is not None:
        assert common.by_group is not None
        group_df -= total(total(common.by_group[0] * common.inverse.matrix()))
        if n_common := spec.n_covariates - groups.n_free:
            status = worst(status, covariates_status(groups, common, n_common))
        if controls is not None:
            aliasing = common.null_space(groups).aliasing(groups.usable)
    return Factorisation(
        groups,
        common,
        unscaled_covariance(spec, groups, common),
        _group_terms(spec, groups, common) if spec.covariance == "separate" else None,
        df.astype(groups.weight.dtype),
        group_df.astype(groups.weight.dtype),
        status,
        aliasing,
    )
