"""Johnson-Neyman regions: the x at which D(x)^2 > c^2 var D(x), where a band leaves out zero.

Fieller's set for the point at which two lines cross is the complement of the pointwise one.

Where the critical value changes with x, the edges are the roots of |t| = c(x).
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
from jaxreg._core.algebra import divide, outer, root, with_ones
from jaxreg._core.choices import Simultaneous
from jaxreg._core.roots import bisect, few_secants
from jaxreg._core.status import Status, blank, first_status, has_numbers, worst
from jaxreg._fitting.design.curves import Curve
from jaxreg._fitting.estimates.estimate_df import DfInPlane, VaryingDf
from jaxreg._fitting.estimates.gap import Gap, for_pairs
from jaxreg._fitting.model import Model
from jaxreg._fitting.state import Fit, state_of
from jaxreg._inference.multiplicity.families import multiplicity_of
from jaxreg._inference.multiplicity.pairwise import Dunnett
from jaxreg._inference.regions.results import (
    AnyRegion,
    Band,
    CrossingPoint,
    QuadraticRegion,
    Region,
    RegionKind,
    Shape,
    crossing_from,
    kind_where,
    region_from,
)
from jaxreg._inference.regions.stretches import curve_region
from jaxreg._inference.request import Pairs, Request, Within, infer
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


def solved_shape(axis: StandardScale, c: Array) -> Shape:
    """Where |t| > c, from the roots of Rogosa's (1980) eq. 24 on the standard scale."""
    t0, t1 = axis.t_level, axis.t_slope
    leading, constant = (t1 - c) * (t1 + c), (t0 - c) * (t0 + c)
    exists = leading + t0**2 > 0
    root = c * jnp.sqrt(jnp.where(exists, leading + t0**2, 1))
    # The form of the quadratic formula that subtracts nothing.
    q = -(t0 * t1 + jnp.where(t0 * t1 < 0, -root, root))
    endless = jnp.where(q > 0, -jnp.inf, jnp.inf)
    far = jnp.where(leading == 0, endless, q / jnp.where(leading == 0, 1, leading))
    ends, outside = (axis.x(far), axis.x(constant / q)), leading > 0
    kind = kind_where((~exists, RegionKind.EMPTY), (outside, RegionKind.OUTSIDE))
    signs = jnp.where(outside, -t1, t0), jnp.where(outside, t1, t0)
    return Shape(kind, jnp.minimum(*ends), jnp.maximum(*ends), *map(jnp.sign, signs))


def clipped(shape: Shape, within: Array) -> Shape:
    """The part of a region that lies in a range."""
    kind, low, high, sign_low, sign_high = shape
    start, end = within
    outside = kind == RegionKind.OUTSIDE.value
    left, right = outside & (start < low), outside & (end > high)
    cases = [left & right, left, right]
    new_low = jnp.select(cases, [low, start, jnp.maximum(high, start)], jnp.maximum(low, start))
    new_high = jnp.select(cases, [high, jnp.minimum(low, end), end], jnp.minimum(high, end))
    empty = (kind == RegionKind.EMPTY.value) | (outside & ~left & ~right) | (new_low > new_high)
    return Shape(
        kind_where((empty, RegionKind.EMPTY), (left & right, RegionKind.OUTSIDE)),
        new_low,
        new_high,
        jnp.where(right & ~left, sign_high, sign_low),
        jnp.where(left & ~right, sign_low, sign_high),
    )


def _status(status: Array, within: Array | None) -> Array:
    if within is None:
        return status
    return worst(status, first_status((~(within[0] <= within[1]), Status.INVALID_INPUT)))


def region_with(gap: Gap, c: Array, within: Array | None) -> Region:
    """The region of one covariate in which |t| exceeds a fixed c."""
    shape = solved_shape(axis := StandardScale.of(gap), c)
    shape = shape if within is None else clipped(shape, within)
    return region_from(shape, _status(axis.status, within), within, None)


def scanned_region(band: Band, within: Array | None) -> Region:
    """The same where c changes with x."""
    shape, status = scanned_shape(band, within), StandardScale.of(band.gap).status
    return region_from(shape, _status(status, within), within, band)


def _quadratic_region(gap: Gap, c: Array, band: Band | None) -> QuadraticRegion:
    """gap^2 - c^2 variance > 0, about the centre of accuracy (Potthoff 1964, eqs. 3.6, 5.4)."""
    bound, status = gap.covariance.scaled((c * gap.sigma) ** 2), gap.status
    return QuadraticRegion(
        centre=blank(status, gap.origin + gap.centre),
        quadratic=blank(status, outer(gap.slope, gap.slope) - bound.slope),
        linear=blank(status, gap.level * gap.slope - bound.cross),
        constant=blank(status, gap.level**2 - bound.level),
        status=status,
        _line=(gap.level, gap.slope),
        _band=band,
    )


def region_of(model: Model, request: Request, gap: Gap, scanned: Curve | None = None) -> AnyRegion:
    """Given a straight curve as `scanned`, a line's region is found as a curve's is."""
    multiplicity = multiplicity_of(model.lines, request, gap, model.curve)
    curve, within = scanned or model.curve, request.within
    if within is None and model.curve is not None:
        within = model.curve_range
    # The critical value changes with x where the df do, and with Dunnett's correlations.
    changes = model.lines.df_rule.varies or isinstance(multiplicity, Dunnett)
    band = Band(gap, multiplicity, request.alpha) if changes else None
    if band is not None and curve is not None:
        return curve_region(gap, curve, band.quickened(), within)
    if band is not None and model.spec.n_covariates == 1:
        return scanned_region(band, within)
    c = multiplicity.at(gap.origin + gap.centre).critical(request.alpha, gap.df_at_centre)
    if curve is not None:
        return curve_region(gap, curve, c, within)
    if model.spec.n_covariates == 1:
        return region_with(gap, c, within)
    return _quadratic_region(gap, c, band)


def regions_of(model: Model, request: Request) -> AnyRegion:
    return for_pairs(partial(region_of, model, request), model.gaps(request.pairs))


def johnson_neyman(
    fit: Fit,
    *,
    alpha: float = 0.05,
    simultaneous: Simultaneous = False,
    within: Within = None,
    pairs: Pairs = None,
    n_outcomes: int = 1,
) -> AnyRegion:
    """The values of x at which the groups differ: where `band` with these options excludes zero.

    It is a `Region` for one covariate, a `QuadraticRegion` for more, and a `CurveRegion` for a
    curve. The default region holds for one x chosen in advance. To speak of all its points
    together, pass `simultaneous=True`.

    Args:
        fit: From `fit` or one of its variants.
        alpha: One less the confidence level.
        simultaneous, pairs, n_outcomes: As in `difference`.
        within: As in `band`.

    >>> import jaxreg
    >>> fitted = jaxreg.fit(*jaxreg.datasets.arrays("rogosa"))
    >>> region = jaxreg.johnson_neyman(fitted, simultaneous=True)
    >>> print(f"{jaxreg.RegionKind(region.kind).name} ({region.low:.2f}, {region.high:.2f})")
    INSIDE (1.69, 2.82)
    """
    options = {"simultaneous": simultaneous, "pairs": pairs, "n_outcomes": n_outcomes}
    return infer(regions_of, fit, alpha=alpha, within=within, **options)


def _crossing(model: Model, gap: Gap, pointwise: Region, reference: Array) -> CrossingPoint:
    axis, lines = StandardScale.of(gap), model.own_lines()
    meets = has_numbers(pointwise.status) & (axis.t_slope != 0)
    x = axis.x(-axis.t_level / jnp.where(meets, axis.t_slope, 1))
    height = lines.level_at(lines.local(x[None]), reference) + lines.centres.origin[-1]
    if not model.spec.traits.has_intercept:
        height = jnp.full_like(height, jnp.nan)
    return crossing_from(jnp.where(meets, x, jnp.nan), jnp.where(meets, height, jnp.nan), pointwise)


def crossings_from(model: Model, request: Request, pointwise: AnyRegion) -> CrossingPoint:
    references = 0 if request.pairs is None else np.array(request.pairs, np.int32)[:, 0]
    return for_pairs(partial(_crossing, model), model.gaps(request.pairs), pointwise, references)


def crossings_of(model: Model, request: Request) -> CrossingPoint:
    return crossings_from(model, request, regions_of(model, request))


def crossing_point(fit: Fit, *, alpha: float = 0.05, pairs: Pairs = None) -> CrossingPoint:
    """The x at which the lines cross, with Fieller's confidence set.

    The set is the complement of the pointwise region. It is bounded only if the slopes differ
    significantly.

    Args:
        fit: From `fit` or one of its variants.
        alpha: One less the confidence level.
        pairs: As in `difference`.

    >>> import jaxreg
    >>> fitted = jaxreg.fit(*jaxreg.datasets.arrays("rogosa"))
    >>> print(f"{jaxreg.crossing_point(fitted).estimate:.3f}")
    0.758
    """
    state_of(fit).spec.require("crossing_point")
    return infer(crossings_of, fit, alpha=alpha, pairs=pairs)
