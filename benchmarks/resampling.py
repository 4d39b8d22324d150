"""The cases of the bootstrap and of permutation tests."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxreg
from benchmarks.harness import Row, measure, peer_from, pooled_peer, random_rows


def slope_gap(fit: jaxreg.Fit) -> Any:
    return fit.slope[1] - fit.slope[0]


def bootstrap(n_outcomes: int, target: float) -> Row:
    x, y, group = random_rows(1000)
    y = y + np.random.default_rng(1).normal(size=(n_outcomes, 1000))
    given, key, size = jax.device_put((x, y, group)), jax.random.key(0), 10_000
    # They draw different resamples, so they agree to Monte Carlo error.
    looped = "scipy.stats.bootstrap loop, timed on 4", "resampling.scipy_bootstrap"
    shared = "NumPy, with shared draws", "resampling.shared_bootstrap"
    return measure(
        lambda: jaxreg.bootstrap(key, slope_gap, *given, n_resamples=size, interval="percentile"),
        peer_from(*looped, x, y[:4], group, size, target=target, scale=n_outcomes / 4, atol=0.012),
        peer_from(*shared, x, y, group, size, target=0.7, atol=0.02),
    )


def bootstrap_study() -> Row:
    given, key = jax.device_put(random_rows(1000, 100)), jax.random.key(0)
    return measure(
        lambda: jaxreg.bootstrap(key, slope_gap, *given, n_resamples=2000, interval="bca"), rounds=3
    )


def with_controls(n_rows: int, target: float | None) -> Row:
    data = *random_rows(n_rows), np.random.default_rng(2).normal(size=(n_rows, 10))
    *given, controls = jax.device_put(data)
    options: dict[str, Any] = {"adjust": controls, "n_resamples": 2000, "interval": "percentile"}
    peer = "NumPy, by counts", "resampling.controlled_bootstrap"
    return measure(
        partial(jaxreg.bootstrap, jax.random.key(0), slope_gap, *given, **options),
        peer_from(*peer, *data, 2000, target=target, rtol=0, atol=0.02),
    )


def studentized(scheme: str) -> Row:
    *given, controls = jax.device_put((*random_rows(1000), random_rows(1000, 10)[1]))
    options: dict[str, Any] = {"adjust": controls, "scheme": scheme, "interval": "studentized"}
    run = partial(jaxreg.bootstrap, jax.random.key(0), jaxreg.slope_difference, *given, **options)
    return measure(partial(run, n_resamples=2000), rounds=3)


def westfall_young(
    n_outcomes: int, n_controls: int, covariance: str, target: float | None = None
) -> Row:
    (x, _, group), rng = random_rows(200), np.random.default_rng(1)
    data = x, rng.normal(size=(n_outcomes, 200)), group, rng.normal(size=(200, n_controls))
    *given, controls = jax.device_put(data)
    options: dict[str, Any] = {"hypothesis": "equal_slopes", "n_resamples": 999, "adjust": controls}
    run = partial(jaxreg.westfall_young, jax.random.key(0), *given, **options)
    if n_outcomes > 10_000:
        found = measure(partial(run, covariance=covariance), rounds=1)
        return found | {"most_memory": 1500}

    peer = peer_from("nilearn", "resampling.permuted_ols", *data, 999, target=target, rtol=1e-6)
    if covariance != "pooled":
        peer = pooled_peer(run, target)
    return measure(partial(run, covariance=covariance), peer)


CASES: dict[str, Callable[[], Row]] = {
    "`bootstrap`, 10,000 resamples of 1,000 rows, 200 outcomes": partial(bootstrap, 200, 15),
    "`bootstrap`, 2,000 resamples of 10,000 rows, 10 controls": partial(with_controls, 10_000, 0.8),
    "`westfall_young`, 2,000 outcomes x 200, 5 controls, 999 permutations": partial(
        westfall_young, 2000, 5, "pooled", 1.5
    ),
    "Default `westfall_young`, the same": partial(westfall_young, 2000, 5, "robust", 1 / 3),
}
FURTHER: dict[str, Callable[[], Row]] = {
    "`bootstrap`, BCa, 2,000 resamples of 1,000 x 100": bootstrap_study,
    "`bootstrap`, studentized pairs, 1,000 rows, 10 controls": partial(studentized, "pairs"),
    "`bootstrap`, the same, wild": partial(studentized, "wild"),
    "`westfall_young`, 20 controls": partial(westfall_young, 2000, 20, "pooled", 1),
    "`westfall_young`, `separate`, 5 controls": partial(westfall_young, 2000, 5, "separate", 0.33),
    "`westfall_young`, HC3, 5 controls": partial(westfall_young, 2000, 5, "HC3"),
    "`westfall_young`, `separate`, 100,000 outcomes": partial(
        westfall_young, 100_000, 0, "separate"
    ),
}
