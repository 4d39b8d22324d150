"""The table of large jobs in docs/performance.md. The last column printed is the target."""

from collections.abc import Iterator

from benchmarks import pages
from benchmarks.cases import CASES, FURTHER
from benchmarks.harness import Row, duration, in_own_processes

HEADER = ["Case", "Whole process", "Repeated call", "Peak memory"]
HEADER += ["Peer", "Its process", "Its call", "Ratio of calls"]


def run(name: str) -> Row:
    return (CASES | FURTHER)[name]()


def table_rows(name: str, found: Row) -> Iterator[list[str]]:
    own = [
        f"{name} ({found['note']})" if found["note"] else name,
        f"{found['whole']:.1f} s",
        duration(found["time"]),
        f"{found['memory'] / 1000:.2f} GB",
    ]
    for peer in found["peers"]:
        ratio, target = peer["time"] / found["time"], peer["target"]
        verdict = "" if target is None else f"{target:,}x" + ("" if ratio >= target else ", missed")
        whole = "" if peer["whole"] is None else f"{peer['whole']:.1f} s"
        times = whole, duration(peer["time"]), f"{ratio:,.{2 if ratio < 10 else 0}f}x"
        yield [*own, peer["name"], *times, verdict]
        own = [""] * len(own)
    if not found["peers"]:
        most = found.get("most_memory")
        verdict = f"under {most / 1000} GB" + ", missed" * (found["memory"] >= most) if most else ""
        yield [*own, "", "", "", "", verdict]


def main(wanted: list[str]) -> None:
    rows = []
    for name, found in in_own_processes(run, CASES, FURTHER, wanted):
        for row in table_rows(name, found):
            print(" | ".join(row), flush=True)
            rows.append(row[:-1])
    if not wanted:
        peers = "numpy", "scipy", "numba", "polars", "statsmodels", "pyfixest", "nilearn"
        pages.write("performance.md", f"{pages.machine(*peers)}\n\n{pages.markdown(HEADER, rows)}")
