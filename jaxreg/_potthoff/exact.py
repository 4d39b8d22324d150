"""Potthoff's sum of arcsines in T log T steps. docs/potthoff.md derives it."""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import platforms, reductions
from jaxreg._core.algebra import polynomial
from jaxreg._core.batching import tiled
from jaxreg._core.sorting import sort_kept
from jaxreg._potthoff.quadruples import Quadruples, quadruples_at_once
from jaxreg._potthoff.samples import Sample
from jaxreg._runtime.placement import Placement

_TERMS = 10
_EDGES = np.array([0, *0.5 ** np.array([21, 17, 14, 12, 10, 8, 7, 6, 5, 4, 3, 2, 1]), 1])
"""Of the panels, as shares of a right angle. They narrow towards the kernel's corner at 0."""
_NEAR_PANELS = len(_EDGES) - 2
"""Those up to half a right angle. The one beyond is the far panel."""
_MAX_COUNTED = 128
"""Up to this many angles, comparing each with each is faster than sorting them."""
MOMENTS = 2 * _NEAR_PANELS * _TERMS


class _Features(NamedTuple):
    """Maps from powers, in which arcsin(cos u cos v) is the dot product of u's and v's results."""

    near: np.ndarray
    """For an angle in a near panel, from the powers by term and then panel. Its last `_TERMS`
    columns give instead the powers of the angle's complement, which is in the far panel."""
    far: np.ndarray


@functools.cache
def _features() -> _Features:
    z = np.cos(np.pi * np.arange(_TERMS) / (_TERMS - 1))
    shares = _EDGES[:-1, None] + np.diff(_EDGES)[:, None] * (1 + z) / 2
    u = np.pi / 2 * shares.ravel()
    cosine = np.hypot(np.sin(u)[:, None], np.outer(np.cos(u), np.sin(u)))
    values, vectors = np.linalg.eigh(np.arctan2(np.outer(np.cos(u), np.cos(u)), cosine))
    keep = values > 1e-11
    at_nodes = (vectors[:, keep] * np.sqrt(values[keep])).reshape(*shares.shape, -1)
    interpolate = np.linalg.inv(np.vander(z, increasing=True))
    *near, far = interpolate @ at_nodes
    to_far = interpolate @ (1 - 4 * shares[:-1, :, None]) ** np.arange(_TERMS)
    by_panel = np.concatenate([near, to_far], -1)
    return _Features(np.concatenate(by_panel.swapaxes(0, 1)), far)


def _smaller_angle(a: Array, b: Array) -> Array:
    """Of a right triangle with these legs, as a share of a right angle.

    It is the arctangent's series about 0 or 1, since the CPU back end does not vectorise its own.
    """
    short, long = jnp.minimum(a, b), jnp.maximum(a, b)
    is_wide = short > math.tan(math.pi / 8) * long
    tangent = jnp.where(is_wide, short - long, short) / jnp.where(is_wide, short + long, long)
    series = polynomial([2 / math.pi / (2 * k + 1) for k in range(18)], -(tangent**2))
    return jnp.where(is_wide, 0.5, 0) + tangent * series


class _Angles(NamedTuple):
    """Of some quadruples, with axes for the first group's pairs of rows and the second's."""

    near: Array
    """The smaller of t and its complement, as a share of a right angle."""
    is_steep: Array
    """Whether that is the complement."""
    real: Array

    @staticmethod
    def of(first: Sample, second: Sample, lower: Array, upper: Array) -> "_Angles":
        quadruples = Quadruples(lower[:, None], upper[:, None], *second.pairs()[:2])
        real, (a, b) = quadruples.is_valid(first, second), quadruples.spans(first, second)
        return _Angles(jnp.where(real, _smaller_angle(a, b), 0), b > a, real)


def _power_sums(z: Array, cell: Array, axis: int) -> Array:
    """Each pair's sums of powers in its cells: a row for each side, by term and then panel."""
    n_cells, n_rows = 2 * _NEAR_PANELS, 2 * z.shape[axis]
    if platforms.current().is_accelerator:  # Reductions keep it busy, and scatters would queue.
        inside = cell == jnp.arange(n_cells, dtype=cell.dtype)[:, None, None]
        terms = [jnp.moveaxis(jnp.where(inside, z**k, 0), 1 + axis, 0) for k in range(_TERMS)]
        sums = reductions.sums(terms)
    else:  # One scatter of all the powers would need them transposed first, which costs more.
        first = n_cells * lax.broadcasted_iota(jnp.int32, z.shape, axis)
        size = n_rows * _NEAR_PANELS
        index = jnp.where(cell < 0, size, first + cell).ravel()
        powers = itertools.accumulate([z**0, *[z] * (_TERMS - 1)], jnp.multiply)
        sums = [jax.ops.segment_sum(power.ravel(), index, size + 1)[:-1] for power in powers]
    return jnp.concatenate([total.reshape(n_rows, -1) for total in sums], -1)


def _summed_features(angles: _Angles, axis: int) -> Array:
    """For each pair along this axis, the features' sums over t, then those over its complement."""
    near, is_steep, real = angles
    panel = jnp.zeros(near.shape, jnp.int32)
    low, high = jnp.zeros_like(near), jnp.full_like(near, _EDGES[1])
    widths = np.diff(_EDGES).tolist()
    for start, before, own in zip(_EDGES[1:-2].tolist(), widths, widths[1:]):
        is_past = near >= start
        panel += is_past
        step = is_past.astype(near.dtype)  # Powers of two add up exactly.
        low, high = low + before * step, high + own * step
    z = (2 * near - low - high) / (high - low)
    cell = jnp.where(real, is_steep * _NEAR_PANELS + panel, -1)
    powers = _power_sums(z, cell, axis)
    near_map, far_map = (jnp.asarray(matrix, near.dtype) for matrix in _features())
    product = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    own, complements = jnp.split(product(powers, near_map), [far_map.shape[1]], -1)
    of_other_side = complements.reshape(-1, 2, _TERMS)[:, ::-1].reshape(-1, _TERMS)
    return own + product(of_other_side, far_map)


def _distances(shares: Array, real: Array) -> Array:
    """For each row, the sum of |t - t'| over the ordered pairs of its real shares, to 1e-9 each."""
    n, size = real.sum(-1, keepdims=True, dtype=jnp.int32), shares.shape[-1]
    if size <= _MAX_COUNTED:
        own = jnp.where(real, shares * 2**30, 1.5 * 2**30).astype(jnp.int32)[..., None]
        others = jnp.swapaxes(own, -1, -2)
        below, through = reductions.counts([others < own, others <= own])
    else:
        shares, below = sort_kept(shares, real), jnp.arange(size, dtype=jnp.int32)
        through = below + 1
    return reductions.sums([jnp.where(below < n, 2 * (below + through - n) * shares, 0)])[0]


class _Contribution(NamedTuple):
    """What some pairs of one group's rows add to its sum."""

    by_row: Array
    """The features' sums at each row."""
    correction: Array

    @staticmethod
    def of(angles: _Angles, axis: int, lower: Array, upper: Array, n_rows: int) -> "_Contribution":
        by_pair = _summed_features(angles, axis)
        by_row = jax.ops.segment_sum(by_pair, jnp.stack([lower, upper], -1).ravel(), n_rows)
        # Quadruples with both rows in common add pi/2 - |t - t'|, in place of the two kernels.
        near, is_steep, real = (jnp.moveaxis(values, axis, 0) for values in angles)
        n = real.sum(-1).astype(near.dtype)
        in_common = n**2 - _distances(jnp.where(is_steep, 1 - near, near), real)
        return _Contribution(by_row, np.pi / 2 * in_common.sum() - (by_pair**2).sum())

    def total(self) -> Array:
        return (self.by_row**2).sum() + self.correction


def exact_sum(first: Sample, second: Sample, placement: Placement) -> Array:
    """The sum over ordered pairs, the diagonal included, a slab of pairs (i, I) at a time."""
    lower, upper, _ = first.pairs()
    width = max(math.comb(second.x.size, 2), MOMENTS)
    # Padding is the pair (0, 0), which no quadruple has.
    lower, upper = (tiled(rows, 0, quadruples_at_once() // width) for rows in (lower, upper))
    n_slabs, height = lower.shape

    def slab(index: Array) -> _Contribution:
        pairs = lower[index], upper[index]
        return _Contribution.of(_Angles.of(first, second, *pairs), 0, *pairs, first.x.size)

    needed = -(-(first.n * (first.n - 1) // 2) // height)
    return placement.sum_steps(slab, n_slabs, needed).total()


def both_exact_sums(first: Sample, second: Sample) -> Array:
    """Both groups' sums, for a design that is one slab. Each one's angles are the other's
    complements.
    """
    angles = _Angles.of(first, second, *first.pairs()[:2])
    sides = (angles, first), (angles._replace(is_steep=~angles.is_steep), second)
    return jnp.stack(
        [
            _Contribution.of(own, axis, *sample.pairs()[:2], sample.x.size).total()
            for axis, (own, sample) in enumerate(sides)
        ]
    )
