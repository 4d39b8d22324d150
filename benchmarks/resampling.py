"""The cases of the bootstrap and of permutation tests."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxreg
from benchmarks.harness import Peer, Row, measure, peer_from, random_rows


def slope_gap(fit: jaxreg.Fit) -> Any:
    return fit.slope[1] - fit.slope[0]


def bootstrap(n_outcomes: int | None, target: float) -> Row:
    x, y, group = random_rows(1000)
    sample, scale, name = y, 1.0, "scipy.stats.bootstrap"
    if n_outcomes:
        y = y + np.random.default_rng(1).normal(size=(n_outcomes, 1000))
        sample, scale, name = y[:4], n_outcomes / 4, f"{name} loop, timed on 4"
    given, key = jax.device_put((x, y, group)), jax.random.key(0)
    # They draw different resamples, so they agree to Monte Carlo error.
    roughly, size = {"rtol": 0, "atol": 0.012}, 10_000
    peers = [
        peer_from(
            name,
            "resampling.scipy_bootstrap",
            x,
            sample,
            group,
            size,
            target=target,
            scale=scale,
            **roughly,
        )
    ]
    if n_outcomes:
        shared = "NumPy, with shared draws", "resampling.shared_bootstrap"
        peers.append(peer_from(*shared, x, y, group, size, target=0.7, rtol=0, atol=0.02))
    return measure(
        lambda: jaxreg.bootstrap(key, slope_gap, *given, n_resamples=size, interval="percentile"),
        *peers,
        warms_up=False,
    )


def bootstrap_study() -> Row:
    given, key = jax.device_put(random_rows(1000, 100)), jax.random.key(0)
    return measure(
        lambda: jaxreg.bootstrap(key, slope_gap, *given, n_resamples=2000), rounds=3, warms_up=False
    )


def with_controls(n_rows: int, target: float | None) -> Row:
    data = *random_rows(n_rows), np.random.default_rng(2).normal(size=(n_rows, 10))
    *given, controls = jax.device_put(data)
    options: dict[str, Any] = {"adjust": controls, "n_resamples": 2000, "interval": "percentile"}
    peer = "NumPy, by counts", "resampling.controlled_bootstrap"
    return measure(
        partial(jaxreg.bootstrap, jax.random.key(0), slope_gap, *given, **options),
        peer_from(*peer, *data, 2000, target=target, rtol=0, atol=0.02),
        warms_up=False,
    )


def studentized(scheme: str) -> Row:
    *given, controls = jax.device_put((*random_rows(1000), random_rows(1000, 10)[1]))
    options: dict[str, Any] = {"adjust": controls, "scheme": scheme, "interval": "studentized"}
    run = partial(jaxreg.bootstrap, jax.random.key(0), jaxreg.slope_difference, *given, **options)
    return measure(partial(run, n_resamples=2000), rounds=3, warms_up=False)


def westfall_young(
    n_outcomes: int, n_controls: int, covariance: str, target: float | None = None
) -> Row:
    (x, _, group), rng = random_rows(200), np.random.default_rng(1)
    data = x, rng.normal(size=(n_outcomes, 200)), group, rng.normal(size=(200, n_controls))
    *given, controls = jax.device_put(data)
    options: dict[str, Any] = {"hypothesis": "equal_slopes", "n_resamples": 999, "adjust": controls}
    run = partial(jaxreg.westfall_young, jax.random.key(0), *given, **options)
    if n_outcomes > 10_000:
        found = measure(partial(run, covariance=covariance), rounds=1, warms_up=False)
        return found | {"most_memory": 1500}

    def pooled() -> dict[str, Any]:
        jax.block_until_ready(run(covariance="pooled"))
        return {}

    peer = peer_from("nilearn", "resampling.permuted_ols", *data, 999, target=target, rtol=1e-6)
    if covariance != "pooled":
        peer = partial(Peer, "the same, pooled", pooled, target)
    return measure(partial(run, covariance=covariance), peer, warms_up=False)


CASES: dict[str, Callable[[], Row]] = {
    "`bootstrap`, 10,000 resamples of 1,000 rows": partial(bootstrap, None, 2.5),
    "`bootstrap`, the same for 200 outcomes": partial(bootstrap, 200, 15),
    "`bootstrap`, BCa, 2,000 resamples of 1,000 x 100": bootstrap_study,
    "`bootstrap`, 2,000 resamples of 1,000 rows, 10 controls": partial(with_controls, 1000, 0.8),
    "`bootstrap`, the same of 10,000 rows": partial(with_controls, 10_000, None),
    "`bootstrap`, studentized pairs, 1,000 rows, 10 controls": partial(studentized, "pairs"),
    "`bootstrap`, the same, wild with HC3": partial(studentized, "wild"),
    "`westfall_young`, 2,000 outcomes x 200, 999 permutations, pooled": partial(
        westfall_young, 2000, 0, "pooled", 3
    ),
    "`westfall_young`, 5 controls": partial(westfall_young, 2000, 5, "pooled", 1.5),
    "`westfall_young`, 20 controls": partial(westfall_young, 2000, 20, "pooled", 1),
    "`westfall_young`, `separate`": partial(westfall_young, 2000, 0, "separate", 0.33),
    "`westfall_young`, `separate`, 5 controls": partial(westfall_young, 2000, 5, "separate", 0.33),
    "`westfall_young`, HC3, 5 controls": partial(westfall_young, 2000, 5, "HC3"),
    "`westfall_young`, `separate`, 100,000 outcomes": partial(
        westfall_young, 100_000, 0, "separate"
    ),
}
