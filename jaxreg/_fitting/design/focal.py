"""Simple slopes of a focal variable f, as lines in x so that the statistics of groups serve them.

    E(y) = b_0 + b_1 x + b_2 f + b_3 x f

It is solved as one group. For each f that is a line in x. Its change for one unit of f is the
simple slope b_2 + b_3 x, which is a line too, and takes the place of two groups' gap.

Its covariates are x, f and (x - mean x)(f - mean f).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import checks, reductions
from jaxreg._core.algebra import finite, matvec
from jaxreg._core.batching import operand
from jaxreg._core.text import option
from jaxreg._core.types import AnyArray
from jaxreg._fitting.design.data import Data
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.block_covariance import BlockCovariance, LineCovariance, Loading
from jaxreg._fitting.estimates.estimability import Aliasing, Estimability, Estimable
from jaxreg._fitting.estimates.estimates import Centres, Estimates
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run


def with_product(x: Array, focal: Array, weights: Array | None) -> tuple[Array, Array]:
    """One dataset's anchors and covariates. The product is about the means, to keep its digits."""
    counts = jnp.isfinite(x) & jnp.isfinite(focal) & (True if weights is None else weights > 0)
    totals = reductions.sums(
        [jnp.where(counts, column, 0) for column in (x, focal, jnp.ones_like(x))]
    )
    anchors = finite(jnp.stack(totals[:2]) / totals[2])
    moved = [jnp.where(jnp.isfinite(a), a - anchor, 0) for a, anchor in zip((x, focal), anchors)]
    return anchors, jnp.stack([x, focal, moved[0] * moved[1]], -1)


def _of_arrays(
    dtype: np.dtype, x: Array, focal: Array, weights: Array | None
) -> tuple[Array, Array]:
    return with_product(x.astype(dtype), focal.astype(dtype), weights)


def focal_spec(of_lines: Spec) -> Spec:
    if of_lines.covariance == "separate":
        raise ValueError(
            f"{option('covariance', 'separate')} needs groups, and a focal variable has none. "
            "Leave it out: the default allows for unequal variances."
        )
    if of_lines.multiple:
        raise ValueError(f"{option('focal')} takes one x. Put the others in {option('adjust')}.")
    return of_lines.with_focal


def with_focal(data: Data, focal: AnyArray) -> Data:
    """With x, the focal variable and their product in place of x."""
    spec, rows = focal_spec(data.spec), data.operands()
    dtype = checks.float_type(data.x, data.y, data.weights, data.adjust, data.size, focal)
    anchors, covariates = run(
        bind(_of_arrays, dtype), x=rows["x"], focal=operand(focal, 1), weights=rows["weights"]
    )
    return data._replace(x=covariates, spec=spec, anchors=anchors)


def compared_lines(spec: Spec, solved: Estimates, anchors: Array | None) -> Estimates:
    """The lines whose gaps are the effects: the groups' own, or a line of zeros and that change.

    The gap between the lines at two real values of f would lose digits in some units.
    """
    if not spec.is_focal or anchors is None:
        return solved
    steps = jnp.array([0, 1], anchors.dtype)
    return _as_lines(solved, anchors, 0 * steps, steps)


def shown_lines(
    spec: Spec, solved: Estimates, anchors: Array | None, values: Array | None
) -> Estimates:
    """The lines whose heights are y: the groups' own, or those at `values` of f (0 and 1)."""
    if not spec.is_focal or anchors is None:
        return solved
    values = (jnp.arange(2) if values is None else values).astype(anchors.dtype)
    steps = (values - solved.centres.origin[1]) - solved.centre[0, 1]
    return _as_lines(solved, anchors, jnp.ones_like(steps), steps)


def _weights(solved: Estimates, anchors: Array) -> tuple[Array, Array]:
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


def _as_lines(solved: Estimates, anchors: Array, heights: Array, steps: Array) -> Estimates:
    """Each is `heights` times the line at the mean f, plus `steps` times its change."""
    line, change = _weights(solved, anchors)
    loading = Loading.of(heights[:, None, None] * line + steps[:, None, None] * change)
    (count, n_free, _), [coefficients] = loading.slope.shape, solved.coefficients

    def each(values: Array) -> Array:
        return jnp.repeat(values, count, 0)

    def covariance(given: BlockCovariance) -> BlockCovariance:
        nothing = LineCovariance.zeros(count, n_free, steps.dtype)
        shared = given.within_groups().matrix()[0]
        return BlockCovariance(nothing, loading, shared, shared[:0], given.of_controls)

    origin, mean, grand_mean = (jnp.stack([a[..., 0], a[..., -1]], -1) for a in solved.centres)
    (group_status, pair_status, aliasing), zero = solved.estimability, solved.zero_variance
    return solved._replace(
        centres=Centres(origin, each(mean), grand_mean),
        level=matvec(loading.level, coefficients),
        slope=matvec(loading.slope, coefficients),
        covariance=covariance(solved.covariance),
        df_rule=solved.df_rule.combined(loading.matrix()),
        estimability=Estimability(
            each(group_status), pair_status, aliasing and _aliasing(aliasing, count)
        ),
        unscaled=covariance(solved.unscaled),
        zero_variance=zero and zero._replace(sse=each(zero.sse), df=each(zero.df)),
    )


def _aliasing(solved: Aliasing, count: int) -> Aliasing:
    """Absorbing subjects, say, takes f's own slope and leaves its product's."""
    on_x, on_focal, *on_product = jnp.unstack(solved.each_slope[0])
    has_product, codes = on_product[0] if on_product else True, jnp.arange(count, dtype=jnp.int32)
    alone = Estimable(on_x & has_product, solved.alone.line[0])
    like = Estimable(
        *(jnp.where(known, 0, codes) for known in (has_product, has_product & on_focal))
    )
    return solved._replace(alone=jax.tree.map(lambda flag: jnp.full(count, flag), alone), like=like)
