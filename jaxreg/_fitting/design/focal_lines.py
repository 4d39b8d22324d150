"""A focal variable's model, seen as lines of y on x so that the statistics of groups serve it.

It is solved as one group, on x, the focal variable f and their product. For each f that is a line.
The change in that line for one unit of f is a line too, and takes the place of two groups' gap.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import matvec
from jaxreg._fitting.estimates.block_covariance import BlockCovariance, LineCovariance, Loading
from jaxreg._fitting.least_squares.lines import Centres, GroupResiduals, SolvedLines
from jaxreg._fitting.least_squares.null_space import Aliasing, Estimable


def per_unit(solved: SolvedLines, anchors: Array) -> SolvedLines:
    """A line of zeros, and that change. Two real lines' gap would lose digits in some units."""
    steps = jnp.array([0, 1], anchors.dtype)
    return _as_lines(solved, anchors, 0 * steps, steps)


def at_focal(solved: SolvedLines, anchors: Array, values: Array) -> SolvedLines:
    steps = (values - solved.centres.origin[1]) - solved.centre[0, 1]
    return _as_lines(solved, anchors, jnp.ones_like(steps), steps)


def _weights(solved: SolvedLines, anchors: Array) -> tuple[Array, Array]:
    """On the solved level and slopes: for the line at the mean f, and for its change.

    Each has a row for the level at the mean x. With a product, a second is for the slope.
    """
    if solved.n_free == 2:
        level, _, on_focal = jnp.eye(3, dtype=anchors.dtype)
        return level[None], on_focal[None]
    level, on_x, on_focal, on_product = jnp.eye(4, dtype=anchors.dtype)
    origin, mean = solved.centres.origin, solved.centre[0]
    (x, focal), product = (origin[:2] - anchors) + mean[:2], origin[2] + mean[2]
    line = level + (x * focal - product) * on_product, on_x + focal * on_product
    return jnp.stack(line), jnp.stack([on_focal + x * on_product, on_product])


def _as_lines(solved: SolvedLines, anchors: Array, heights: Array, steps: Array) -> SolvedLines:
    """Each is `heights` times the line at the mean f, plus `steps` times its change."""
    line, change = _weights(solved, anchors)
    loading = Loading.of(heights[:, None, None] * line + steps[:, None, None] * change)
    (count, r, _), dtype = loading.slope.shape, steps.dtype
    estimates = jnp.append(solved.level, solved.slope)

    def each(values: Array) -> Array:
        return jnp.repeat(values, count, 0)

    def errors(given: BlockCovariance) -> BlockCovariance:
        nothing = LineCovariance(*(jnp.zeros((count, *[r] * rank), dtype) for rank in range(3)))
        return given._replace(
            blocks=nothing, loading=loading, shared=given.within_groups().matrix()[0]
        )

    origin, mean, grand_mean = (jnp.stack([a[..., 0], a[..., -1]], -1) for a in solved.centres)
    sse, total, df, group_df, is_imprecise = solved.residuals
    return solved._replace(
        centres=Centres(origin, each(mean), grand_mean),
        level=matvec(loading.level, estimates),
        slope=matvec(loading.slope, estimates),
        design=errors(solved.design),
        estimated=errors(solved.errors),
        residuals=GroupResiduals(each(sse), total, df, each(group_df), each(is_imprecise)),
        group_status=each(solved.group_status),
        aliasing=solved.aliasing and _aliasing(solved.aliasing, count),
    )


def _aliasing(solved: Aliasing, count: int) -> Aliasing:
    """Absorbing subjects, say, takes f's own slope and leaves its product's."""
    on_x, on_focal, *on_product = jnp.unstack(solved.known_slopes[0])
    has_product, codes = on_product[0] if on_product else True, jnp.arange(count, dtype=jnp.int32)
    alone = Estimable(on_x & has_product, solved.alone.line[0])
    like = Estimable(
        *(jnp.where(known, 0, codes) for known in (has_product, has_product & on_focal))
    )
    return solved._replace(alone=jax.tree.map(lambda flag: jnp.full(count, flag), alone), like=like)
