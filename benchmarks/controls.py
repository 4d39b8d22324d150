"""The cases with controls and absorbed factors."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxreg
from benchmarks.harness import Row, measure, peer_from, pooled_peer, random_rows


def _normal(*shape: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).normal(size=shape)


def _slope_test(covariance: str, *data: Any) -> Callable[[], dict[str, Any]]:
    @jax.jit
    def run(x: Any, y: Any, group: Any, controls: Any) -> dict[str, Any]:
        fit = jaxreg.fit(x, y, group, adjust=controls, covariance=covariance)
        effect = jaxreg.slope_difference(fit)
        return {"estimate": effect.estimate, "pvalue": effect.pvalue}

    return partial(run, *jax.device_put(data))


def outcomes(n_controls: int, n_outcomes: int = 20_000) -> tuple[np.ndarray, ...]:
    x, _, group = random_rows(500)
    return x, _normal(n_outcomes, 500, seed=1), group, _normal(500, n_controls, seed=2)


def shared(n_controls: int, covariance: str, n_outcomes: int = 20_000) -> Row:
    data = outcomes(n_controls, n_outcomes)
    peer = peer_from("one NumPy QR solve", "controls.one_solve", *data, covariance, target=0.7)
    return measure(_slope_test(covariance, *data), peer, rounds=21, warms_up=False)


def by_default() -> Row:
    data = outcomes(5)
    tests = {name: _slope_test(name, *data) for name in ("robust", "pooled")}
    peer = pooled_peer(lambda covariance: tests[covariance](), 1 / 2)
    return measure(tests["robust"], peer, rounds=21, warms_up=False)


def with_missing() -> tuple[np.ndarray, ...]:
    data = outcomes(5)
    data[1][np.random.default_rng(3).random(data[1].shape) < 0.05] = np.nan
    return data


def missing() -> Row:
    data = with_missing()
    peer = peer_from("NumPy, with masks", "controls.with_missing", *data, target=0.7)
    return measure(_slope_test("pooled", *data), peer, warms_up=False)


def own(n_controls: int) -> Row:
    data = *random_rows(10_000, 100), _normal(10_000, 100, n_controls, seed=2)
    peer = peer_from("NumPy in blocks", "controls.own_designs", *data, target=0.7)
    return measure(_slope_test("pooled", *data), peer, warms_up=False)


def screen() -> Row:
    x, y, group = _normal(4096, 700, seed=0), _normal(2048, 700, seed=1), np.arange(700) % 2
    *given, adjust = jax.device_put(data := (x, y, group, _normal(700, 60, seed=2)))
    peer = peer_from("tiled NumPy + SciPy", "pairs.with_controls", *data, 1000, target=1, atol=0)
    return measure(
        partial(jaxreg.screen, *given, adjust=adjust, covariance="pooled", progress=False), peer
    )


def _against_pyfixest(
    rows: int, columns: dict[str, np.ndarray], terms: str, target: float, **options: Any
) -> Row:
    import pandas as pd

    x, y, group = random_rows(rows)
    table = pd.DataFrame({"x": x, "y": y - 0.2 * group * x, "group": group, **columns}, copy=False)

    def ours() -> dict[str, Any]:
        found = jaxreg.analyze(table, y="y", x="x", group="group", progress=False, **options).table
        return {name: found[name].to_numpy() for name in found}

    errors = {"CRV1": options["cluster"]} if "cluster" in options else options["covariance"]
    given = table, f"y ~ x * group {terms}", errors
    peer = peer_from("pyfixest", "controls.with_pyfixest", *given, target=target, rtol=1e-6)
    return measure(ours, peer, rounds=3)


def long_table(rows: int = 2_000_000) -> Row:
    controls = {f"z{i}": column for i, column in enumerate(_normal(10, rows, seed=2))}
    terms = "".join(f"+ {name}" for name in controls)
    return _against_pyfixest(rows, controls, terms, 2, adjust=list(controls), covariance="HC1")


def absorbed(counts: dict[str, int], target: float, rows: int = 1_000_000) -> Row:
    rng = np.random.default_rng(1)
    factors = {name: rng.integers(0, count, rows) for name, count in counts.items()}
    options = {"absorb": list(factors), "cluster": "firm", "covariance": "CR1"}
    return _against_pyfixest(rows, factors, "| " + " + ".join(factors), target, **options)


CASES: dict[str, Callable[[], Row]] = {
    "Default slope test under `jit`, 20,000 outcomes x 500, 5 controls": by_default,
    "Slope test under `jit`, 20,000 outcomes x 500, 20 controls": partial(shared, 20, "pooled"),
    "Slope test under `jit`, the same with 5 controls and 5% of y missing": missing,
    "`screen`, 4,096 x 2,048, 700 rows, 60 controls": screen,
    "`analyze`, 2 million rows, 10 controls, HC1": long_table,
    "`analyze`, 1 million rows, 50,000 levels, CR1": partial(absorbed, {"firm": 50_000}, 2),
}
FURTHER: dict[str, Callable[[], Row]] = {
    "Slope test, 20,000 x 500, 60 controls, HC3": partial(shared, 60, "HC3"),
    "Slope test, 200,000 x 500, 20 controls, HC3": partial(shared, 20, "HC3", 200_000),
    "Slope test, 10,000 x 100, 30 controls of their own": partial(own, 30),
    "`analyze`, 1 million rows, 50,000 and 12 levels": partial(
        absorbed, {"firm": 50_000, "month": 12}, 1.5
    ),
    "`analyze`, 10 million rows, 500,000 levels": partial(absorbed, {"firm": 500_000}, 2, 10**7),
}
