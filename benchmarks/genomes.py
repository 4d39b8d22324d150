"""The cases of shrunken variances, and of a screen's options."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxreg
from benchmarks.harness import Peer, Row, measure, outcomes_table, warmed_up
from benchmarks.peers import processes


def shrunken(n_outcomes: int) -> Row:
    rng = np.random.default_rng(0)
    values = rng.normal(size=(12 + n_outcomes, 128)) * rng.lognormal(0, 0.3, (12 + n_outcomes, 1))
    names = list((table := outcomes_table(values)).columns[:-2])
    roles: dict[str, Any] = {"y": names[10:], "x": "x", "group": "group", "adjust": names[:10]}

    def ours() -> dict[str, np.ndarray]:
        found = jaxreg.analyze(
            table, **roles, shrink_variances=True, covariance="pooled", progress=False
        ).table
        return {"equal_slopes_pvalue": found["equal_slopes_pvalue"].to_numpy()}

    def limma() -> Peer:
        return Peer("limma, `lmFit` and `eBayes`", processes.limma(values, 10, True), 1, rtol=1e-6)

    return measure(ours, *[limma] * processes.has_limma())


def screen(n_rows: int, n_controls: int, most: float, **options: Any) -> Row:
    rng, group = np.random.default_rng(0), np.arange(n_rows) % 2
    shapes = (4096, n_rows), (4096, n_rows), (n_rows, n_controls)
    x, y, adjust = jax.device_put([rng.normal(size=shape) for shape in shapes])
    run = partial(jaxreg.screen, x, y, group, adjust=adjust, covariance="pooled", progress=False)

    def plain() -> dict[str, Any]:
        jax.block_until_ready(run())
        return {}

    return measure(
        partial(run, **options),
        lambda: Peer("a plain pooled screen", warmed_up(plain), round(1 / most, 2)),
    )


def genotypes() -> Row:
    rng, n_variants, n_genes = np.random.default_rng(0), 200_000, 2000
    y, adjust = rng.normal(size=(n_genes, 700)), rng.normal(size=(700, 60))
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "x.npy", rng.integers(0, 3, (n_variants, 700), np.int8))
        x, group = np.load(path, mmap_mode="r"), np.arange(700) % 2
        ours = partial(jaxreg.screen, x, y, group, adjust=adjust, best_per="y", progress=False)
        found = measure(ours, rounds=1, warms_up=False)
    rate = n_variants * n_genes / found["time"] / 1e6
    return found | {"most_memory": 2000, "note": f"{rate:.0f} million pairs a second"}


CASES: dict[str, Callable[[], Row]] = {
    "`analyze`, 12,625 outcomes x 128 rows, 10 controls, shrunken": partial(shrunken, 12_625),
}
FURTHER: dict[str, Callable[[], Row]] = {
    "`analyze`, 126,250 outcomes, shrunken": partial(shrunken, 126_250),
    '`screen`, 4,096 x 4,096 x 200, `best_per="x"`': partial(screen, 200, 0, 1.3, best_per="x"),
    '`screen`, the same, `best_per="y"`': partial(screen, 200, 0, 1.3, best_per="y"),
    '`screen`, the same, `"bh"`': partial(screen, 200, 0, 1.3, correction="bh"),
    "`screen`, the same, by default": partial(screen, 200, 0, 2, covariance="robust"),
    '`screen`, `"separate"`, 700 rows, 60 controls': partial(
        screen, 700, 60, 2, covariance="separate"
    ),
    "`screen`, 200,000 genotypes on disk x 2,000 x 700, 60 controls": genotypes,
}
