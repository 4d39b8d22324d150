"""The Johnson-Neyman region where the critical value changes with x: the roots of |t| = c(x).

On the `StandardScale` each x is a direction (1, s), and t is the projection of (t_level, t_slope)
on it. So t is one sinusoid in the angle, and the df change about as slowly. A coarse scan of the
angle sees every broad feature. The narrow ones are where the lines cross and where the margin turns
back near 0, and a point of the scan is moved to each.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import loops
from jaxreg._core.algebra import divide, root, with_ones
from jaxreg._core.roots import bisect, few_secants
from jaxreg._fitting.estimates.estimate_df import DfInPlane, VaryingDf
from jaxreg._inference.regions.results import Band, RegionKind, Shape, kind_where
from jaxreg._inference.standard_scale import StandardScale

_GRID = 17
_ZOOMS = np.outer(0.5 ** np.arange(1, 7), [-1, 1]).ravel()
"""The steps of the search about the closest call, in those of the scan."""


class _Scan(NamedTuple):
    """The directions about a middle one. A `turn` is the tangent of half the angle from that."""

    band: Band
    axis: StandardScale
    df: DfInPlane | None
    """Along the directions (1, 0) and (0, 1). Only in Dunnett's family may they not vary."""
    middle: tuple[Array, ...]
    """Its cosine and sine."""

    @staticmethod
    def about(band: Band, axis: StandardScale, middle: tuple[Array, ...]) -> "_Scan":
        if not isinstance(rule := band.gap.df, VaryingDf):
            return _Scan(band, axis, None, middle)
        level, slope = with_ones(axis.shift[None]), jnp.pad(axis.scale[None], (1, 0))
        return _Scan(band, axis, rule.in_plane(level, slope), middle)

    def direction(self, turn: Array) -> tuple[Array, Array]:
        """Of length 1 + turn^2."""
        (cosine, sine), along, across = self.middle, 1 - turn**2, 2 * turn
        return cosine * along - sine * across, sine * along + cosine * across

    def s(self, turn: Array) -> Array:
        level, slope = self.direction(turn)
        return slope / jnp.where(level == 0, jnp.finfo(level.dtype).eps, level)

    def side(self, turn: Array) -> Array:
        """The sign of the gap."""
        return jnp.sign(self.axis.t_level + self.axis.t_slope * self.s(turn))


def _margin(scan: _Scan, turn: Array) -> Array:
    (band, axis, in_plane, _), (level, slope) = scan, scan.direction(turn)
    t = (axis.t_level * level + axis.t_slope * slope) / (1 + turn**2)
    df = band.gap.df_at_centre if in_plane is None else in_plane.of(level, slope)
    return band.beyond(t, df, axis.x(scan.s(turn))[None])


def _about_the_peak(band: Band, axis: StandardScale) -> tuple[_Scan, Array]:
    """The turns for all x. They end where |t| has fallen below any critical value."""
    t = lax.stop_gradient(jnp.stack([axis.t_level, axis.t_slope]))
    largest, least = jnp.hypot(*t), jnp.zeros_like(band.alpha)
    if band.is_tabled:
        normal = band.multiplicity.at(axis.origin[None]).critical(band.alpha, least + 1e20)
        least = 0.99 * lax.stop_gradient(normal)
    middle = jnp.where(largest > 0, divide(t, largest), np.eye(2, dtype=t.dtype)[0])
    reach = root(divide(largest - least, largest + least))
    return _Scan.about(band, axis, tuple(middle)), reach * jnp.linspace(-1, 1, _GRID, dtype=t.dtype)


def _over_range(band: Band, axis: StandardScale, within: Array) -> tuple[_Scan, Array]:
    fixed = lax.stop_gradient(axis)
    steepest = jnp.pi / 2 - 16 * jnp.finfo(within.dtype).eps
    start, end = jnp.clip(fixed.angle(lax.stop_gradient(within)), -steepest, steepest)
    middle, reach = (start + end) / 2, jnp.tan((end - start) / 4)
    turns = reach * jnp.linspace(-1, 1, _GRID, dtype=within.dtype)
    crossing = jnp.tan((jnp.nan_to_num(jnp.arctan(-fixed.t_level / fixed.t_slope)) - middle) / 2)
    turns = jnp.where(_is_nearest(turns, crossing) & (jnp.abs(crossing) < reach), crossing, turns)
    return _Scan.about(band, axis, (jnp.cos(middle), jnp.sin(middle))), turns


def _is_nearest(turns: Array, turn: Array) -> Array:
    """Marks one of them that is not an end."""
    return jnp.arange(_GRID) == 1 + jnp.argmin(jnp.abs(turns[1:-1] - turn))


def _closest_call(margins: Array) -> tuple[Array, Array]:
    """Where the margin comes nearest to 0 and turns back; and the sign that takes it towards 0."""
    signs, padded = jnp.where(margins > 0, -1, 1), jnp.pad(margins, 1, "edge")
    towards = signs * margins
    turns_back = (towards >= signs * padded[:-2]) & (towards >= signs * padded[2:])
    closest = jnp.argmax(jnp.where(turns_back, towards, -jnp.inf))
    return closest, signs[closest].astype(margins.dtype)


def _scanned(scan: _Scan, turns: Array) -> tuple[Array, Array]:
    """The turns, and which are significant. One moves, if the margin crosses 0 between two."""
    margin_at = jax.jit(partial(_margin, scan))
    margins = lax.map(margin_at, turns)  # One turn at a time is vectorised over the datasets.
    closest, sign = _closest_call(margins)

    def zoom(best: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
        turn = jnp.clip(best[0] + step, turns[0], turns[-1])
        towards = sign * margin_at(turn)
        return (jnp.where(towards > best[1], turn, best[0]), jnp.maximum(towards, best[1])), None

    steps = (turns[-1] - turns[0]) / (_GRID - 1) * _ZOOMS.astype(turns.dtype)
    (peak, beyond), _ = loops.scan(zoom, (turns[closest], sign * margins[closest]), steps)
    is_moved = _is_nearest(turns, peak) & (beyond > 0)
    return jnp.where(is_moved, peak, turns), jnp.where(is_moved, sign > 0, margins > 0)


def scanned_shape(band: Band, within: Array | None) -> Shape:
    band, axis = band.quickened(), StandardScale.of(band.gap)
    scan, turns = _about_the_peak(band, axis) if within is None else _over_range(band, axis, within)
    turns, inside = _scanned(lax.stop_gradient(scan), turns)

    changes = inside[1:] != inside[:-1]
    places = jnp.where(changes, lax.stop_gradient(scan).s((turns[1:] + turns[:-1]) / 2), jnp.nan)
    cells = jnp.stack([jnp.nanargmin(places), jnp.nanargmax(places)])
    solve = few_secants if band.is_tabled else bisect
    edges = lax.map(lambda ends: solve(_margin, scan, *ends), (turns[cells], turns[cells + 1]))
    first, last = axis.x(scan.s(edges))
    low, high, sides = jnp.minimum(first, last), jnp.maximum(first, last), scan.side(edges)
    sides = jnp.where(first <= last, sides, sides[::-1])

    if within is None:  # The scan may pass through an infinite x.
        is_outside = inside[cells[0]] ^ (first > last)
    else:
        is_single = changes.sum() < 2
        is_outside = inside[0] & ~is_single
        low = jnp.where(is_single & inside[0], within[0], low)
        high = jnp.where(is_single & inside[-1], within[1], high)
        sides = jnp.where(changes.any(), sides, scan.side(turns[_GRID // 2]))
    kind = kind_where(
        (~inside.any(), RegionKind.EMPTY),
        (changes.sum() > 2, RegionKind.SPLIT),
        (is_outside, RegionKind.OUTSIDE),
    )
    return Shape(kind, low, high, *sides)
