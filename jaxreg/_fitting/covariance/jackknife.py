"""The delete-one-cluster jackknife, without refitting.

    b - b_(c) = (X'WX - X_c'W_c X_c)^-1 X_c'W_c e_c

CR1 takes the same change with the inverse of the whole design.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import Inverse, invert, matmul, matvec, some, total, transposed, vecmat
from jaxreg._fitting.covariance.cluster_sums import ClusterSums, Scores
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.block_covariance import LineCovariance, Loading
from jaxreg._fitting.least_squares.factorisation import Factorisation
from jaxreg._fitting.least_squares.null_space import NullSpace


class BlockInverse(NamedTuple):
    """The inverse of cross-products: of each group's own block, then of the Schur complement."""

    own: Inverse | None
    through: Array | None
    """The common variables' regressions on the own blocks, (g, 1 + r, m)."""
    common: Inverse | None
    lacks_line: Array
    is_confounded: Array


def own_cross(design: Factorisation) -> Array:
    groups = design.groups
    return LineCovariance(groups.weight, jnp.zeros_like(groups.centre), groups.cross).matrix()


def whole_inverse(spec: Spec, design: Factorisation) -> BlockInverse:
    """(X'WX)^-1, which CR1 uses for every cluster."""
    own = None if spec.absorbs else invert(own_cross(design))
    nothing = jnp.zeros(spec.n_groups, bool)
    return BlockInverse(own, None, design.common and design.common.inverse, nothing, nothing[0])


def _rounding_allowance(design: Factorisation) -> float:
    """A quarter of the digits are given up, for a difference of sums that were rounded apart."""
    return float(2 * jnp.finfo(design.groups.weight.dtype).eps ** -0.25) ** 0.5


def _own_tolerance(design: Factorisation) -> Array:
    groups = design.groups
    of_ones = jnp.sqrt(8 * jnp.finfo(groups.weight.dtype).eps * lax.stop_gradient(groups.weight))
    tolerances = jnp.concatenate([of_ones[:, None], groups.tolerances.singular], -1)
    return _rounding_allowance(design) * tolerances


def lines_without(
    spec: Spec, design: Factorisation, in_group: Array, part: ClusterSums
) -> tuple[Inverse | None, Array]:
    """Each group's own inverse without a cluster, and whether it then has no line.

    Any rows that fix a line will do here: they need leave no error to estimate.
    """
    if spec.absorbs or part.own is None:
        return None, (in_group < 2) & (part.rows > 0)
    own = invert(
        own_cross(design) - part.own[..., : 1 + design.groups.n_free], _own_tolerance(design)
    )
    return own, ((in_group < 2) | some(~own.is_kept)) & (part.rows > 0)


def inverse_without(
    spec: Spec, design: Factorisation, in_group: Array, part: ClusterSums
) -> BlockInverse:
    """(X'WX - X_c'W_c X_c)^-1, and what is no longer estimable without this cluster."""
    groups, common, through = design.groups, design.common, None
    own, lacks_line = lines_without(spec, design, in_group, part)
    if common is None or part.common is None:
        return BlockInverse(own, None, None, lacks_line, jnp.zeros((), bool))
    cross, loading = common.cross - part.common, common.loading
    tolerance = _rounding_allowance(design) * common.tolerances.singular
    if own is not None and part.own is not None:
        mixed = -part.own[..., 1 + groups.n_free :]
        through = transposed(own.times_rows(transposed(mixed)))
        cross -= matmul(lax.collapse(mixed, 0, 2).T, lax.collapse(through, 0, 2))
        tolerance += total(vecmat(_own_tolerance(design), jnp.abs(through)), 0)
        loading = Loading.of(loading.matrix() - through)
    inverse = invert(cross, tolerance)
    if design.aliasing is None:
        is_confounded = inverse.rank < common.inverse.rank
    else:
        null_space = NullSpace.of(loading, inverse, tolerance, groups.squares, groups.centre)
        is_confounded = null_space.loses_more_than(design.aliasing, groups.usable)
    return BlockInverse(own, through, inverse, lacks_line, is_confounded & ~some(lacks_line))


def change_in_estimates(
    design: Factorisation, inverse: BlockInverse, scores: Scores
) -> tuple[Array, Array | None]:
    """d_c, the inverse times the score: in the lines, (p,), and in the common slopes."""
    change, common = jnp.zeros_like(design.groups.squares), None
    if inverse.own is not None:
        change += inverse.own.times(scores.own[:, :-1])
    if inverse.common is not None and scores.common is not None and design.common is not None:
        products, loading = scores.common, design.common.loading.matrix()
        if inverse.through is not None:
            products -= total(vecmat(scores.own[:, :-1], inverse.through), 0)
            loading -= inverse.through
        common = inverse.common.times(products)
        change += matvec(loading, common)
    return jnp.where(
        (design.groups.usable & ~inverse.lacks_line)[:, None], change, 0
    ).ravel(), common
