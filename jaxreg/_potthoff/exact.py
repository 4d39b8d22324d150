"""Potthoff's sum of arcsines in T log T steps. docs/potthoff.md derives it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import reductions
from jaxreg._core.sorting import sort_kept, to_ordinal
from jaxreg._potthoff.quadruples import Quadruples
from jaxreg._potthoff.samples import Sample
from jaxreg._runtime.placement import Placement

_PANELS, _TERMS = 25, 10
SLAB = 2**16
MOMENTS = _PANELS * _TERMS


@functools.cache
def _features() -> np.ndarray:
    """F such that arcsin(cos u cos v) = (p(u) F) . (p(v) F), where p is `_panel_powers`."""
    z = np.cos(np.pi * np.arange(_TERMS) / (_TERMS - 1))
    shares = [(z + 3) / 4 / 2**panel for panel in range(_PANELS - 1)] + [(z + 1) / 2**_PANELS]
    u = np.pi / 2 * np.concatenate(shares)
    cosine = np.hypot(np.sin(u)[:, None], np.outer(np.cos(u), np.sin(u)))
    values, vectors = np.linalg.eigh(np.arctan2(np.outer(np.cos(u), np.cos(u)), cosine))
    keep = values > 1e-11
    interpolate = np.linalg.inv(np.vander(z, increasing=True))
    return np.kron(np.eye(_PANELS), interpolate) @ (vectors[:, keep] * np.sqrt(values[keep]))


def _panel_powers(share: Array, real: Array) -> Array:
    """For each row of angles, given as shares of a right angle, each panel's sums of powers.

    Panels halve towards 0, where the kernel has its corner, so the exponent names the panel.
    """
    info = jnp.finfo(share.dtype)
    exponent = (to_ordinal(share) >> info.nmant).astype(jnp.int32) - (info.maxexp - 1)
    panel = jnp.clip(-1 - exponent, 0, _PANELS - 1)
    scaled = share * (1 << panel).astype(share.dtype)
    z = jnp.where(panel == _PANELS - 1, 2 * scaled - 1, 4 * scaled - 3)
    powers = jnp.stack([z**k for k in range(_TERMS)], -1).reshape(-1, _TERMS)
    size = len(share) * _PANELS
    cell = jnp.where(real, panel + _PANELS * jnp.arange(len(share), dtype=jnp.int32)[:, None], size)
    return jax.ops.segment_sum(powers, cell.ravel(), size).reshape(len(share), MOMENTS)


def exact_sum(first: Sample, second: Sample, placement: Placement) -> Array:
    """The sum over ordered pairs, the diagonal included, a slab of pairs (i, I) at a time."""
    dtype, (lower, upper, _), (j, big_j, _) = first.x.dtype, first.pairs(), second.pairs()
    n_slabs = -(-lower.size // max(SLAB // max(j.size, MOMENTS), 1))
    height = -(-lower.size // n_slabs)
    # Padding is the pair (0, 0), which no quadruple has.
    lower, upper = (
        jnp.pad(rows, (0, n_slabs * height - rows.size)).reshape(n_slabs, height)
        for rows in (lower, upper)
    )
    features = jnp.asarray(_features(), dtype)

    def slab(index: Array) -> tuple[Array, Array]:
        quadruples = Quadruples(lower[index, :, None], upper[index, :, None], j, big_j)
        real, (a, b) = quadruples.is_valid(first, second), quadruples.spans(first, second)
        share = jnp.where(real, jnp.arctan2(b, a) * (2 / np.pi), 0)
        powers = _panel_powers(jnp.abs(jnp.concatenate([share, 1 - share])), jnp.tile(real, (2, 1)))
        by_pair = jnp.matmul(powers, features, precision=lax.Precision.HIGHEST)
        by_row = jax.ops.segment_sum(by_pair, jnp.append(lower[index], upper[index]), first.x.size)
        # Quadruples with both rows in common add pi/2 - |t - t'|, in place of the two kernels.
        n, rank = real.sum(-1, keepdims=True).astype(dtype), jnp.arange(j.size, dtype=dtype)
        terms = jnp.where(rank < n, n - 2 * (2 * rank - n + 1) * sort_kept(share, real), 0)
        return by_row, np.pi / 2 * reductions.sums([terms])[0].sum() - (by_pair**2).sum()

    needed = -(-(first.n * (first.n - 1) // 2) // height)
    by_row, correction = placement.sum_steps(slab, n_slabs, needed)
    return (by_row**2).sum() + correction
