"""A mixed model's variances as standard deviations and correlations, for tables and reports."""

from typing import NamedTuple

import numpy as np

from jaxreg._core.types import AnyArray


class Spread(NamedTuple):
    """How the clusters differ, for each dataset. The slope's fields are None without one."""

    intercept_sd: np.ndarray
    slope_sd: np.ndarray | None = None
    correlation: np.ndarray | None = None
    """It is NaN where either does not vary."""

    @staticmethod
    def of(covariance: AnyArray) -> "Spread":
        covariance = np.asarray(covariance)
        sd = np.sqrt(np.maximum(covariance.diagonal(0, -2, -1), 0))
        if sd.shape[-1] == 1:
            return Spread(sd[..., 0])
        product = np.where(sd.prod(-1) > 0, sd.prod(-1), np.nan)
        return Spread(sd[..., 0], sd[..., 1], np.clip(covariance[..., 0, 1] / product, -1, 1))
