"""The gap between two curves as a piecewise cubic, D = c_0 + c_1 s + c_2 s^2 + c_3 s^3.

Hotelling's tube formula needs the length of its path, and a region needs its values.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.algebra import matmul, matvec, transposed, with_ones
from jaxreg._fitting.design.curves import Curve
from jaxreg._fitting.estimates.gap import Gap

N_CELLS = 50
"""Each piece is scanned in this many steps."""
_N_CHORDS = 24
"""They fall short of the path's length by about a thousandth."""
_NODES = np.array([-1, -0.5, 0.5, 1])
"""A piece runs from s = -1 to 1, and its cubic goes through its values here."""


def _powers(s: np.ndarray) -> np.ndarray:
    return np.vander(s, 4, increasing=True)


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """They turn a flat covariance of the coefficients into that of the gaps at two s, (16, n)."""
    return np.einsum("ni,nj->ijn", _powers(left), _powers(right)).reshape(16, -1)


class PiecewiseGap(NamedTuple):
    """The cubics' coefficients c, with their covariance. Positions are from the curve's start."""

    middle: Array
    half: Array
    gap: Array
    """The coefficients of 1, s, s^2 and s^3 in units of sigma, (pieces, 4)."""
    covariance: Array
    """Theirs, flat, (pieces, 16)."""

    @staticmethod
    def of(gap: Gap, curve: Curve, within: Array, may_extrapolate: bool = True) -> "PiecewiseGap":
        low, high = curve.scaled(within) - curve.start
        joints = curve.knots - curve.start if curve.kind == "spline" else curve.knots[:0]
        joints = jnp.clip(joints if may_extrapolate else joints[1:-1], low, high)
        edges = jnp.concatenate([low[None], joints, high[None]])
        middle, half = (edges[1:] + edges[:-1]) / 2, (edges[1:] - edges[:-1]) / 2
        nodes = (middle[:, None] + half[:, None] * _NODES.astype(half.dtype)).ravel()
        design = with_ones(off_centre(gap, curve, nodes)).reshape(len(half), 4, -1)
        design = matmul(jnp.asarray(np.linalg.inv(_powers(_NODES)), half.dtype), design)
        covariance = matmul(matmul(design, gap.covariance.matrix()), transposed(design))
        coefficients = matvec(design, jnp.append(gap.level, gap.slope) / gap.sigma)
        return PiecewiseGap(middle, half, coefficients, covariance.reshape(-1, 16))

    def _times(self, coefficients: Array, table: np.ndarray) -> Array:
        return matmul(coefficients, jnp.asarray(table, coefficients.dtype))

    @property
    def variance(self) -> Array:
        """Its coefficients, up to that of s^6, (pieces, 7)."""
        power = np.add.outer(range(4), range(4)).reshape(16, 1)
        return self._times(self.covariance, power == np.arange(7))

    def on_grid(self) -> tuple[Array, Array]:
        """The gap and its variance at the ends of the cells, (pieces, N_CELLS + 1)."""
        powers = np.vander(np.linspace(-1, 1, N_CELLS + 1), 7, increasing=True).T
        return self._times(self.gap, powers[:4]), self._times(self.variance, powers)

    def length(self) -> Array:
        """Of the path that the gap, as a unit vector, traces on a sphere.

        The cosine of the angle between two points is the correlation of the gaps there.
        """
        s = np.linspace(-1, 1, _N_CHORDS + 1)
        unit = self.covariance / self.covariance[:, :1]  # Squaring it could overflow.
        variance = self._times(unit, _products(s, s))
        between = self._times(unit, _products(s[:-1], s[1:]))
        sines = variance[:, :-1] * variance[:, 1:] - between**2
        is_turn = (sines > 0) & (self.half[:, None] > 0)
        angles = jnp.arctan2(jnp.sqrt(jnp.where(is_turn, sines, 1)), between)
        return jnp.where(is_turn, angles, 0).sum()


def off_centre(gap: Gap, curve: Curve, along: Array) -> Array:
    """The basis at these distances from the curve's start, less the gap's centre, (n, r)."""
    first = (curve.start - gap.origin[0]) + along
    return jnp.column_stack([first, curve.bends(along) - gap.origin[1:]]) - gap.centre
