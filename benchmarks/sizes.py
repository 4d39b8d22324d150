"""Call a function on ever new sizes, and watch the process's memory maps and compilations.

With arguments, run only the cases whose names contain one of them, and just print.
"""

import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxreg
from benchmarks import device, pages
from benchmarks.harness import compile_times, peak_megabytes
from jaxreg._runtime.compilation import count_maps


def _rows(*shape: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    x, y = np.random.default_rng(0).normal(size=(2, *shape))
    return x, y, np.broadcast_to(np.arange(shape[-1]) % 2, shape)


def _slopes(fit: jaxreg.Fit) -> jax.Array:
    return fit.slope


def _new_rows(size: int) -> Any:
    return jaxreg.compare(*_rows(10 + size))


def _new_datasets(size: int) -> Any:
    return jaxreg.compare(*_rows(1 + size, 20))


def _bootstrap(size: int) -> Any:
    options: Any = {"n_resamples": 99, "interval": "percentile"}
    return jaxreg.bootstrap(jax.random.key(0), _slopes, *_rows(10 + size), **options)


def _potthoff(size: int) -> Any:
    (x0, y0, _), (x1, y1, _) = _rows(5 + size // 12), _rows(5 + size % 12)
    return jaxreg.potthoff_slopes(x0, y0, x1, y1)


def _under_vmap(size: int) -> Any:
    return jax.vmap(jaxreg.fit)(*_rows(1 + size, 20))


CASES: dict[str, tuple[Callable[[int], Any], str, int]] = {
    "`compare`, new numbers of rows": (_new_rows, "auto", 1000),
    "`compare`, new numbers of datasets": (_new_datasets, "auto", 1000),
    '`compare`, new rows, `engine("xla")`': (_new_rows, "xla", 1000),
    '`compare`, new datasets, `engine("xla")`': (_new_datasets, "xla", 1000),
    "`fit` under `vmap`": (_under_vmap, "auto", 150),
    "`bootstrap`": (_bootstrap, "auto", 100),
    "`potthoff_slopes`": (_potthoff, "auto", 100),
}


def measure(name: str) -> list[str]:
    device.prepare()
    call, engine, n_sizes = CASES[name]
    compilations, most_maps = compile_times(), 0
    with jaxreg.engine(engine):
        for size in range(n_sizes):
            jax.block_until_ready(call(size))
            most_maps = max(most_maps, count_maps())
    figures = f"{len(compilations):,}", f"{most_maps:,}"
    return [name, f"{n_sizes:,}", *figures, f"{peak_megabytes() / 1000:.2f} GB"]


def main(wanted: list[str]) -> None:
    rows = []
    for name in CASES:
        if not wanted or any(part in name for part in wanted):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                rows.append(pool.submit(measure, name).result())
            print(" | ".join(rows[-1]), flush=True)
    if not wanted:
        header = ["Case", "Sizes", "Compilations", "Most maps", "Peak memory"]
        pages.write("performance.md", pages.markdown(header, rows), "sizes")


if __name__ == "__main__":
    main(sys.argv[1:])
