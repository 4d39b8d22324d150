"""The Johnson-Neyman region of two curves: the roots of D(x)^2 = c^2 var D(x), piece by piece.

A scan of the range finds the stretches, and a root search each edge.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import polynomial
from jaxreg._core.batching import take
from jaxreg._core.roots import false_position, halved
from jaxreg._core.status import Status, first_status, has_numbers, worst
from jaxreg._fitting.design.curves import Curve
from jaxreg._fitting.estimates.gap import Gap
from jaxreg._inference.multiplicity.pieces import N_CELLS, PiecewiseGap, off_centre
from jaxreg._inference.regions.results import Band, CurveRegion

_HALVINGS = 10
"""A p-value is so far from linear in a cell that secants need a narrower start."""
Edges = Callable[[Array, Array, Array, Array], Array]
"""From each edge's piece, sign and bracket to its s."""


def _polynomial(coefficients: Array, s: Array) -> Array:
    return polynomial(jnp.unstack(coefficients, axis=-1), s)


def _beyond_margin(given: tuple[Array, Array, Array], s: Array) -> Array:
    gap, variance, c = given
    return _polynomial(gap, s) - c * jnp.sqrt(jnp.maximum(_polynomial(variance, s), 0))


def _with_fixed(c: Array, pieces: PiecewiseGap) -> tuple[Array, Edges]:
    """The band's sign on the grid, and how to find its edges."""

    def edges(piece: Array, sign: Array, low: Array, high: Array) -> Array:
        gap, variance = take((pieces.gap, pieces.variance), piece)
        return false_position(_beyond_margin, (sign[:, None] * gap, variance, c), low, high)

    gap, variance = pieces.on_grid()
    return jnp.where(gap**2 > c**2 * variance, jnp.sign(gap), 0), edges


def _with_varying(band: Band, curve: Curve, pieces: PiecewiseGap) -> tuple[Array, Edges]:
    """The same where the critical value changes with x."""

    def judged(band: Band, knots: Array, along: Array) -> tuple[Array, Array]:
        by = off_centre(band.gap, Curve(curve.kind, knots), along)
        estimates = jax.vmap(band.gap.off_centre)(by)
        x = band.gap.origin + band.gap.centre + by
        return jnp.sign(estimates.value), jax.vmap(band.margin)(estimates, x)

    def on_side(given: tuple[Band, Array, Array, Array, Array], s: Array) -> Array:
        band, knots, middle, half, sign = given
        side, margin = judged(band, knots, middle + half * s)
        return jnp.where(side == sign, margin, -1)

    def edges(piece: Array, sign: Array, low: Array, high: Array) -> Array:
        given = band, curve.knots, pieces.middle[piece], pieces.half[piece], sign
        bracket = halved(on_side, lax.stop_gradient(given), low, high, _HALVINGS)
        return false_position(on_side, given, *bracket)

    s = jnp.linspace(-1, 1, N_CELLS + 1, dtype=pieces.half.dtype)
    side, margin = judged(
        band, curve.knots, (pieces.middle[:, None] + pieces.half[:, None] * s).ravel()
    )
    return jnp.where(margin > 0, side, 0), edges


def _positions(flags: Array, count: int) -> Array:
    """Of the first `count` that hold, and past the end for those that are lacking."""
    so_far = jnp.cumsum(flags, dtype=jnp.int32)
    return (so_far <= jnp.arange(count, dtype=jnp.int32)[:, None]).sum(1, dtype=jnp.int32)


def curve_region(gap: Gap, curve: Curve, rule: Array | Band, within: Array | None) -> CurveRegion:
    """Where |t| exceeds a critical value, or a band leaves out zero, within the data's range."""
    ends, status = curve.ends, gap.status
    meets_data = jnp.array(True)
    if within is not None:
        status = worst(status, first_status((~(within[0] <= within[1]), Status.INVALID_INPUT)))
        meets_data, ends = (within[0] <= ends[1]) & (ends[0] <= within[1]), jnp.clip(within, *ends)
    pieces = PiecewiseGap.of(gap, curve, ends, may_extrapolate=False)
    signs, find_edges = (
        _with_varying(rule, curve, pieces) if isinstance(rule, Band) else _with_fixed(rule, pieces)
    )
    signs = jnp.where(has_numbers(status) & meets_data, signs, 0).astype(jnp.int8).ravel()
    # gap^2 - c^2 variance has at most six roots in a piece.
    most, before, after = 3 * len(pieces.half) + 1, jnp.pad(signs, (1, 0)), jnp.pad(signs, (0, 1))
    starts, stops = (_positions((side != 0) & (before != after), most) for side in (after, before))
    higher = after.at[starts].get(mode="clip")
    cell = jnp.clip(jnp.append(starts, stops) - 1, 0, signs.size - 1)
    piece, step = cell // (N_CELLS + 1), (cell % (N_CELLS + 1)).astype(ends.dtype)
    bracket = (jnp.minimum(2 * place / N_CELLS - 1, 1) for place in (step, step + 1))
    s = find_edges(piece, jnp.tile(higher, 2).astype(ends.dtype), *bracket)
    along = pieces.middle[piece] + pieces.half[piece] * s
    low, high = jnp.split(jnp.clip(curve.x_of(curve.start + along), *ends), 2)
    exists = higher != 0
    return CurveRegion(
        count=exists.sum(dtype=jnp.int32),
        low=jnp.where(exists, jnp.where(starts == 0, ends[0], low), jnp.nan),
        high=jnp.where(exists, jnp.where(stops == signs.size, ends[1], high), jnp.nan),
        signs=higher,
        status=status,
    )
