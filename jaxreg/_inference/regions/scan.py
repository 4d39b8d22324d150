"""The Johnson-Neyman region where the critical value changes with x: the roots of p(x) = alpha."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core import loops
from jaxreg._core.roots import bisect
from jaxreg._inference.regions.results import Band, RegionKind, Shape, kind_where
from jaxreg._inference.standard_scale import StandardScale

_GRID, _ZOOM = 49, 17


@partial(jax.vmap, in_axes=(None, 0))
def _margins(along: tuple[Band, StandardScale], angle: Array) -> Array:
    band, axis = along
    offset = axis.shift + axis.scale * jnp.tan(angle)
    return band.margin(band.gap.off_centre(offset[None]), axis.x(jnp.tan(angle))[None])


def scanned_shape(band: Band, within: Array | None) -> Shape:
    """Scan the angle of `StandardScale`, then bisect the first and last changes of significance.

    In that angle t is one sinusoid and each group's share of the variance another, so a coarse
    grid sees every broad feature. The narrow ones are at the crossing and at the least p-value,
    and both are added to the grid.
    """
    axis, dtype = StandardScale.of(band.gap), band.alpha.dtype
    limits = jnp.array([-jnp.inf, jnp.inf], dtype) if within is None else within
    steepest = jnp.pi / 2 - 16 * jnp.finfo(dtype).eps
    start, end = lax.stop_gradient(jnp.clip(axis.angle(limits), -steepest, steepest))

    margin = partial(_margins, (band, axis))

    def zoom(span: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        angles = jnp.linspace(*span, _ZOOM)
        best = jnp.argmax(margin(angles))
        return (angles[jnp.maximum(best - 1, 0)], angles[jnp.minimum(best + 1, _ZOOM - 1)]), None

    (peak, _), _ = loops.scan(zoom, (start, end), length=5)
    crossing = jnp.nan_to_num(jnp.arctan(-axis.t_level / axis.t_slope))
    extra = jnp.clip(jnp.stack([peak, crossing]), start, end)
    angles = jnp.sort(lax.stop_gradient(jnp.append(jnp.linspace(start, end, _GRID), extra)))
    inside = margin(angles) > 0
    changes = inside[1:] != inside[:-1]
    n_changes = changes.sum()
    index = jnp.stack([jnp.argmax(changes), changes.size - 1 - jnp.argmax(changes[::-1])])
    first, last = axis.x(jnp.tan(bisect(_margins, (band, axis), angles[index], angles[index + 1])))
    single = n_changes < 2
    kind = kind_where(
        (~inside.any(), RegionKind.EMPTY),
        (n_changes > 2, RegionKind.SPLIT),
        (inside[0] & ~single, RegionKind.OUTSIDE),
    )
    low = jnp.where(single & inside[0], limits[0], first)
    high = jnp.where(single & inside[-1], limits[1], last)
    ends = angles[jnp.stack([jnp.argmax(inside), inside.size - 1 - jnp.argmax(inside[::-1])])]
    return Shape(kind, low, high, *jnp.sign(axis.t_level + axis.t_slope * jnp.tan(ends)))
