"""One small fit of each kind, whose answer on a device must be the CPU's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxreg

N_DATASETS, N_ROWS = 32, 128


class Sample(NamedTuple):
    """Three groups in 32 clusters, with two controls. One y is missing."""

    x: np.ndarray
    y: np.ndarray
    counts: np.ndarray
    group: np.ndarray
    cluster: np.ndarray
    controls: np.ndarray

    @staticmethod
    def drawn() -> "Sample":
        rng, cluster = np.random.default_rng(0), np.arange(N_ROWS) // 4
        x, errors = rng.normal(size=(2, N_DATASETS, N_ROWS))
        level, tilt = rng.normal(size=(2, N_DATASETS, N_ROWS // 4))[..., cluster]
        group, controls = cluster % 3, rng.normal(size=(N_ROWS, 2))
        y = (0.3 * group + tilt) * x + level + errors / 2
        counts = rng.poisson(np.exp(1 + y / 2)).astype(float)
        y[0, 0] = np.nan
        return Sample(x, y, counts, group, cluster, controls)

    def fit(self, **options: Any) -> jaxreg.Fit:
        return jaxreg.fit(self.x, self.y, self.group, n_groups=3, **options)


MODELS: dict[str, Callable[[Sample], jaxreg.Fit]] = {
    "random slopes": lambda s: s.fit(cluster=s.cluster, random="slope"),
    "Poisson, random intercepts": lambda s: s._replace(y=s.counts).fit(
        family="poisson", cluster=s.cluster, random="intercept"
    ),
    "Cox, with ties and strata": lambda s: s._replace(y=s.counts).fit(
        family="cox", observed=np.arange(N_ROWS) % 5 > 0, absorb=np.arange(N_ROWS) % 2
    ),
    "negative binomial": lambda s: s._replace(y=s.counts).fit(family="negative_binomial"),
    "logistic": lambda s: s._replace(y=1.0 * (s.y > 0)).fit(family="binomial"),
    "clusters, CR3": lambda s: s.fit(cluster=s.cluster),
    "weights and controls, HC3": lambda s: s.fit(
        weights=1 + s.x**2, adjust=s.controls, covariance="HC3"
    ),
    "an absorbed factor": lambda s: s.fit(absorb=np.arange(N_ROWS) % 5),
    "outcomes of one design": lambda s: s._replace(x=s.x[0]).fit(adjust=s.controls),
    "splines": lambda s: jaxreg.fit_curve(s.x, s.y, s.group, n_groups=3, knots=1),
    "a focal variable": lambda s: jaxreg.fit_focal(s.x, s.y, s.controls[:, 0]),
    "long data, separate variances": lambda s: jaxreg.fit_segments(
        s.x.ravel(),
        s.y.ravel(),
        np.tile(s.group, N_DATASETS),
        np.arange(s.x.size) // N_ROWS,
        n_segments=N_DATASETS,
        n_groups=3,
        covariance="separate",
    ),
}
"""Those that compile longest are first, so that the processes end together."""
QUICK_MODELS = "random slopes", "logistic", "clusters, CR3"
"""One each for REML, maximum likelihood and least squares."""
