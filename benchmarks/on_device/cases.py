"""The large jobs that are timed. Each has a full size, and a small one for `--quick`."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxreg
from benchmarks.harness import random_rows
from benchmarks.peers import batched
from benchmarks.resampling import slope_gap

N_ROWS, N_CLUSTERS, N_RESAMPLES = 200, 40, 2000
Arrays = tuple[np.ndarray, ...]


class Case(NamedTuple):
    title: str
    """With a place for the size."""
    size: int
    quick_size: int
    data: Callable[[int], Arrays]
    call: Callable[..., Any]
    compared: tuple[str, ...]
    """The result's fields on which the device, the CPU and any peer must agree."""
    peer: Callable[..., dict[str, Any]] | None = None
    peer_rtol: float = 1e-6

    def size_for(self, is_quick: bool) -> int:
        return self.quick_size if is_quick else self.size

    def fields(self, result: Any) -> dict[str, Any]:
        return {path: operator.attrgetter(path)(result) for path in self.compared}


def _outcomes(n_outcomes: int) -> Arrays:
    """On one design, in clusters of five rows that lie within the groups."""
    rng, cluster = np.random.default_rng(0), np.arange(N_ROWS) % N_CLUSTERS
    x, group = rng.normal(size=N_ROWS), (cluster % 2).astype(np.int32)
    levels = rng.normal(size=(n_outcomes, N_CLUSTERS))[:, cluster]
    return x, 0.3 * x * group + levels + rng.normal(size=(n_outcomes, N_ROWS)), group


def _with_controls(n_outcomes: int) -> Arrays:
    return *_outcomes(n_outcomes), np.random.default_rng(1).normal(size=(N_ROWS, 5))


def _yes_or_no(n_outcomes: int) -> Arrays:
    x, y, group = _outcomes(n_outcomes)
    return x, (y > 0).astype(float), group


def _studies(n_datasets: int) -> Arrays:
    x, y, _ = random_rows(n_datasets, 100)
    return x, y, np.arange(100, dtype=np.int32) // 50


def _variables(n_variables: int) -> Arrays:
    x, y = np.random.default_rng(0).normal(size=(2, n_variables, N_ROWS))
    return x, y, np.arange(N_ROWS, dtype=np.int32) % 2


def _two_samples(n_rows: int) -> Arrays:
    return tuple(np.random.default_rng(0).normal(size=(2, n_rows)))


def _slope_test(**options: Any) -> Callable[..., jaxreg.Effect]:
    """Under `jit`, so that nothing else is computed."""

    def test(x: Any, y: Any, group: Any, adjust: Any = None) -> jaxreg.Effect:
        return jaxreg.slope_difference(jaxreg.fit(x, y, group, adjust=adjust, **options))

    return jax.jit(test)


def _bootstrap(*rows: Any) -> Any:
    options: dict[str, Any] = {"n_resamples": N_RESAMPLES, "interval": "percentile"}
    return jaxreg.bootstrap(jax.random.key(0), slope_gap, *rows, **options, progress=False)


def _westfall_young(*rows: Any) -> Any:
    options: dict[str, Any] = {"hypothesis": "equal_slopes", "n_resamples": 999}
    return jaxreg.westfall_young(jax.random.key(0), *rows, **options, progress=False)


_EFFECT = "estimate", "stderr", "pvalue", "low"
CASES = {
    "compare": Case(
        "Pooled `compare`, {:,} datasets x 100 rows",
        size=1_000_000,
        quick_size=500,
        data=lambda size: random_rows(size, 100),
        call=partial(jaxreg.compare, covariance="pooled"),
        compared=("equal_slopes.pvalue", "ancova.low", "equal_variances.pvalue", "region.kind"),
        peer=batched.compare,
    ),
    "default compare": Case(
        "Default `compare`, {:,} datasets x 100 rows",
        size=1_000_000,
        quick_size=500,
        data=lambda size: random_rows(size, 100),
        call=jaxreg.compare,
        compared=("equal_lines.pvalue", "ancova.low", "equal_variances.pvalue"),
    ),
    "least squares": Case(
        "Pooled slope test, {:,} outcomes x 200 rows, 5 controls",
        size=20_000,
        quick_size=20,
        data=_with_controls,
        call=_slope_test(covariance="pooled"),
        compared=_EFFECT,
        peer=batched.shared_design,
    ),
    "logistic": Case(
        "Slope test, {:,} logistic models x 200 rows",
        size=20_000,
        quick_size=20,
        data=_yes_or_no,
        call=_slope_test(family="binomial"),
        compared=_EFFECT,
    ),
    "mixed": Case(
        "Slope test, {:,} models with 40 random intercepts",
        size=20_000,
        quick_size=20,
        data=_outcomes,
        call=_slope_test(
            cluster=np.arange(N_ROWS) % N_CLUSTERS, n_clusters=N_CLUSTERS, random="intercept"
        ),
        compared=_EFFECT,
    ),
    "bootstrap": Case(
        "`bootstrap`, 2,000 resamples of {:,} datasets x 100 rows",
        size=1000,
        quick_size=4,
        data=_studies,
        call=_bootstrap,
        compared=("stderr",),
        peer=lambda *given: batched.bootstrap(*given, N_RESAMPLES),
        peer_rtol=0.12,  # Its resamples are others. This is five Monte Carlo errors.
    ),
    "westfall_young": Case(
        "`westfall_young`, {:,} outcomes x 200 rows, 999 permutations",
        size=20_000,
        quick_size=20,
        data=_outcomes,
        call=_westfall_young,
        compared=("statistic", "pvalue"),
    ),
    "screen": Case(
        "`screen`, {0:,} x {0:,} variables x 200 rows",
        size=20_000,
        quick_size=64,
        data=_variables,
        call=lambda *rows: jaxreg.screen(*rows, progress=False),
        compared=("statistic",),
    ),
    "potthoff's q": Case(
        "Potthoff's Q, {0} + {0} rows",
        size=100,
        quick_size=10,
        data=_two_samples,
        call=jaxreg.potthoff_bound,
        compared=("q1", "q2"),
    ),
    "potthoff's matrix": Case(
        "Potthoff's full matrices, {0} + {0} rows",
        size=14,
        quick_size=5,
        data=_two_samples,
        call=jaxreg.potthoff_matrix,
        compared=("rho1", "rho2"),
    ),
}
