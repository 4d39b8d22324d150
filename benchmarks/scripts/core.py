"""One case of `benchmarks/core.py`. It uses only public names, so that any release can run it.

It prints the seconds of the first and of a repeated call, the peak memory and some results.
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg

Call = Callable[[], Any]
RNG = np.random.default_rng(0)


def rows(
    n_datasets: int, n_rows: int, n_controls: int, *, own: bool = False, n_groups: int = 2
) -> dict[str, Any]:
    design = (n_datasets, n_rows) if own else (n_rows,)
    return {
        "x": RNG.normal(size=design),
        "y": RNG.normal(size=(n_datasets, n_rows)),
        "group": np.arange(n_rows) % n_groups,
        "adjust": RNG.normal(size=(*design, n_controls)) if n_controls else None,
    }


def with_missing(data: dict[str, Any]) -> dict[str, Any]:
    return data | {"y": np.where(RNG.random(data["y"].shape) < 0.05, np.nan, data["y"])}


def jitted(function: Callable[..., Any], data: dict[str, Any]) -> Call:
    return partial(jax.jit(function), **jax.device_put(data))


def slope_test(data: dict[str, Any], **options: Any) -> Call:
    options = {"covariance": "pooled"} | options
    return jitted(lambda **data: jaxreg.equal_slopes(jaxreg.fit(**data, **options)).pvalue, data)


def plain_qr(x: jax.Array, y: jax.Array, group: jax.Array, adjust: jax.Array) -> jax.Array:
    """The pooled slope test of complete outcomes, with no checks."""
    q, _ = jnp.linalg.qr(jnp.column_stack([jnp.ones_like(x), group, x, adjust, x * group]))
    effects, df = y @ q, q.shape[0] - q.shape[1]
    f = effects[:, -1] ** 2 / (((y - effects @ q.T) ** 2).sum(1) / df)
    return jax.scipy.special.betainc(df / 2, 0.5, df / (df + f))


def compare() -> Call:
    data = jax.device_put(rows(100_000, 100, 0, own=True))
    compiled = jax.jit(partial(jaxreg.compare, covariance="pooled"))
    return lambda: jax.block_until_ready(compiled(**data)).equal_slopes.pvalue


def logistic() -> Call:
    data = rows(4096, 200, 5)
    return slope_test(data | {"y": (data["y"] > 0).astype(float)}, family="binomial")


def bootstrap(n_outcomes: int, n_rows: int, n_controls: int) -> Call:
    def limits(**data: Any) -> jax.Array:
        key, statistic = jax.random.key(0), lambda fit: fit.slope[1] - fit.slope[0]
        return jaxreg.bootstrap(key, statistic, **data, n_resamples=2000, interval="bca").low

    return jitted(limits, rows(n_outcomes, n_rows, n_controls))


def analyze(
    n_outcomes: int, n_rows: int, n_controls: int, n_levels: int = 2, **options: Any
) -> Call:
    """As a first call does, it runs on NumPy."""
    outcomes = {f"y{i}": y for i, y in enumerate(RNG.normal(size=(n_outcomes, n_rows)))}
    controls = {f"z{i}": z for i, z in enumerate(RNG.normal(size=(n_controls, n_rows)))}
    design = {"x": RNG.normal(size=n_rows), "group": RNG.integers(2, size=n_rows)}
    factors = {"unit": RNG.integers(n_levels, size=n_rows), "year": RNG.integers(20, size=n_rows)}
    table = outcomes | controls | design | factors
    roles = {"y": list(outcomes), "x": "x", "group": "group", "adjust": list(controls)}

    options = (
        {} if "cluster" in options and "random" not in options else {"covariance": "pooled"}
    ) | options

    def call() -> np.ndarray:
        with jaxreg.engine("numpy"):
            return jaxreg.analyze(table, **roles, **options).table["equal_slopes_pvalue"]

    return call


CASES: dict[str, Callable[[], Call]] = {
    "Plain QR in JAX, 5 controls": lambda: jitted(plain_qr, rows(20_480, 200, 5)),
    "5 controls": lambda: slope_test(rows(20_480, 200, 5)),
    "5 controls, HC2": lambda: slope_test(rows(20_480, 200, 5), covariance="HC2"),
    "20 controls, 500 rows": lambda: slope_test(rows(20_480, 500, 20)),
    "20 controls, 500 rows, HC2": lambda: slope_test(rows(20_480, 500, 20), covariance="HC2"),
    "5 controls, 5% missing": lambda: slope_test(with_missing(rows(20_480, 200, 5))),
    "Own designs of 100 rows, 5 controls": lambda: slope_test(rows(20_480, 100, 5, own=True)),
    "`compare`, 100,000 x 100": compare,
}
FURTHER: dict[str, Callable[[], Call]] = {
    "missing, HC2": lambda: slope_test(with_missing(rows(20_480, 200, 5)), covariance="HC2"),
    "own designs, HC2": lambda: slope_test(rows(20_480, 100, 5, own=True), covariance="HC2"),
    "own lines, HC2": lambda: slope_test(rows(102_400, 100, 0, own=True), covariance="HC2"),
    "50 groups": lambda: slope_test(rows(512, 1000, 5, own=True, n_groups=50), n_groups=50),
    "logistic": logistic,
    "mixed": lambda: slope_test(
        rows(2048, 160, 2), cluster=np.arange(160) // 5, n_clusters=32, random="intercept"
    ),
    "bootstrap of outcomes": lambda: bootstrap(200, 1000, 0),
    "bootstrap with controls": lambda: bootstrap(1, 10_000, 10),
    "analyze, small": lambda: analyze(1, 500, 2, covariance="HC3"),
    "analyze, outcomes": lambda: analyze(20_000, 200, 5),
    "analyze, HC1": lambda: analyze(1, 2_000_000, 10, covariance="HC1"),
    "analyze, CR3": lambda: analyze(1, 2_000_000, 0, 50_000, cluster="unit"),
    "analyze, panel": lambda: analyze(
        1, 1_000_000, 2, 50_000, absorb=["unit", "year"], cluster="unit", covariance="CR1"
    ),
    "tenfold outcomes": lambda: slope_test(with_missing(rows(204_800, 200, 5))),
    "tenfold controls": lambda: analyze(20_000, 500, 200, covariance="HC2"),
    "tenfold groups": lambda: slope_test(rows(8, 10_000, 5, own=True, n_groups=500), n_groups=500),
    "tenfold levels": lambda: analyze(1, 5_000_000, 2, 500_000, absorb=["unit", "year"]),
}


def timed(call: Call) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    result = np.asarray(call())
    return time.perf_counter() - start, result


def main(name: str) -> None:
    jaxreg.enable_float64()
    call = (CASES | FURTHER)[name]()
    first, result = timed(call)
    repeats = [timed(call)[0]]
    while sum(repeats) < 1:
        repeats.append(timed(call)[0])
    bytes_each = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_each
    times = {"first": first, "repeated": float(np.median(repeats))}
    print(json.dumps(times | {"gigabytes": peak / 1e9, "result": result.ravel()[:200].tolist()}))


if __name__ == "__main__":
    main(sys.argv[1])
