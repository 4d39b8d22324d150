"""Run every case in a process of its own, and write docs/performance.md's repeated calls.

With arguments, run only the cases whose names contain one of them, and just print. The last
column printed is the target, which the page leaves out.
"""

import multiprocessing
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

from benchmarks import device, pages
from benchmarks.cases import CASES
from benchmarks.harness import Row

HEADER = [
    "Case",
    "Repeated call",
    "First call",
    "Compiled by call",
    "Peak memory",
    "Peer",
    "Its time",
    "Ratio",
]


def run(name: str) -> Row:
    device.prepare()
    return CASES[name]()


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def table_rows(name: str, found: Row) -> Iterator[list[str]]:
    name = f"{name} ({found['note']})" if found["note"] else name
    own = [
        name,
        duration(found["time"]),
        f"{found['first']:.1f} s",
        f"{found['compiled_by']:,}",
        f"{found['memory'] / 1000:.2f} GB",
    ]
    for peer in found["peers"]:
        ratio, target = peer["time"] / found["time"], peer["target"]
        verdict = "" if target is None else f"{target:,}x" + ("" if ratio >= target else ", missed")
        yield [
            *own,
            peer["name"],
            duration(peer["time"]),
            f"{ratio:,.{2 if ratio < 10 else 0}f}x",
            verdict,
        ]
        own = [""] * len(own)
    if not found["peers"]:
        most = found.get("most_memory")
        verdict = f"under {most / 1000} GB" + ", missed" * (found["memory"] >= most) if most else ""
        yield [*own, "", "", "", verdict]


def main(wanted: list[str]) -> None:
    rows = []
    device.free_openblas()
    for name in CASES:
        if not wanted or any(part in name for part in wanted):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                for row in table_rows(name, pool.submit(run, name).result()):
                    print(" | ".join(row), flush=True)
                    rows.append(row[:-1])
    if not wanted:
        machine = pages.machine(
            "numpy", "scipy", "numba", "polars", "statsmodels", "pyfixest", "nilearn"
        )
        pages.write("performance.md", f"{machine}\n\n{pages.markdown(HEADER, rows)}")


if __name__ == "__main__":
    main(sys.argv[1:])
