"""Scheffe's critical value c as a function of the df, for searches that ask for it many times.

On Hill's (1970) scale, v = df log(1 + c^2 / df) is smooth in 1 / df. So a polynomial through its
values at Chebyshev's nodes gives c to nine digits or more at the usual levels.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxreg._core.algebra import matvec, polynomial, vecmat
from jaxreg._runtime.elementwise import elementwise
from jaxreg.distributions._quantiles import f_quantile

_FEWEST_DF = 0.5
_N_NODES = {4: 12, 8: 24}
"""By the size of a float."""


class CriticalCurve(NamedTuple):
    """v as a polynomial in s, which runs from -1 to 1 as 1 / (df + shift) does over its range."""

    coefficients: Array
    shift: Array

    @staticmethod
    def of(alpha: Array, q: Array | int) -> "CriticalCurve":
        """For c^2 = q F(alpha; q, df)."""
        dtype, size = alpha.dtype, _N_NODES[alpha.dtype.itemsize]
        nodes, shift = chebyshev.chebpts1(size), jnp.asarray(2 + q / 6, dtype)
        df = (_FEWEST_DF + shift) * (2 / (1 + nodes)).astype(dtype) - shift
        # Where c^2 would overflow, v has long been a constant less 2 log(alpha).
        usable = jnp.maximum(alpha, float(jnp.finfo(dtype).tiny) ** (df / 4))
        v = df * jnp.log1p(q * f_quantile(usable, q, df) / df) + 2 * jnp.log(usable / alpha)
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, size - 1)).astype(dtype)
        to_powers = [np.pad(chebyshev.cheb2poly(row), (0, size))[:size] for row in np.eye(size)]
        series = matvec(jnp.asarray(to_series), v)
        return CriticalCurve(vecmat(series, jnp.asarray(np.array(to_powers), dtype)), shift)

    def at(self, df: Array) -> Array:
        return _critical(df, self.shift, *jnp.unstack(self.coefficients))


@elementwise
def _critical(df: Array, shift: Array, *coefficients: Array) -> Array:
    df = jnp.clip(df, _FEWEST_DF, 1e20)
    v = polynomial(coefficients, 2 * (_FEWEST_DF + shift) / (df + shift) - 1)
    # This is expm1(z) / z, which XLA would not vectorise.
    z = jnp.clip(v / df, 1e-30, 80)
    series = polynomial([1 / math.factorial(k) for k in range(1, 9)], z)
    return jnp.sqrt(v * jnp.where(z < 0.1, series, (jnp.exp(z) - 1) / z))
