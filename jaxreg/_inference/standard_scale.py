"""The t ratio of a gap along x, on the scale where its level and slope are uncorrelated."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.status import has_numbers
from jaxreg._core.types import as_constant
from jaxreg._fitting.estimates.gap import Gap


class StandardScale(NamedTuple):
    """For one covariate, the scale on which t = (t_level + t_slope s) / sqrt(1 + s^2).

    s = (x - gap centre - shift) / scale is 0 where the gap's variance is least.
    """

    shift: Array
    scale: Array
    t_level: Array
    t_slope: Array
    origin: Array
    centre: Array
    status: Array = as_constant(np.zeros((), np.int8))
    """That of the gap where its variance is least, and so of what needs it at every x."""

    @staticmethod
    def of(gap: Gap) -> "StandardScale":
        # As in `t_ratio`, stand-ins keep a bad dataset's NaN out of shared gradients.
        valid = has_numbers(gap.status)
        slope_variance = jnp.where(valid, gap.covariance.slope[0, 0], 1)
        shift = -gap.covariance.cross[0] / slope_variance
        least = gap.off_centre(shift[None])
        variance = jnp.where(has_numbers(least.status), least.variance, 1)
        precision, slope_precision = lax.rsqrt(variance), lax.rsqrt(slope_variance)
        t_level = least.value / gap.sigma * precision
        t_slope = gap.slope[0] / gap.sigma * slope_precision
        scale = variance * precision * slope_precision
        return StandardScale(
            shift, scale, t_level, t_slope, gap.origin[0], gap.centre[0], least.status
        )

    def x(self, s: Array) -> Array:
        return self.origin + (self.centre + self.shift + self.scale * s)

    def angle(self, x: Array) -> Array:
        """The correlation of the gap at two points is the cosine of the angle between them."""
        return jnp.arctan(((x - self.origin) - self.centre - self.shift) / self.scale)
