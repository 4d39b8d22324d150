"""Time whole new processes, imports included, beside the script that a user would write instead.

The last column printed is the target, which the page leaves out.
"""

import compileall
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import device, pages, stored
from benchmarks.cases import large_table
from benchmarks.harness import chosen

ROOT = Path(__file__).parent.parent
_ROUNDS, _ENOUGH_SECONDS = 3, 15


class Case(NamedTuple):
    name: str
    script: str
    peer: str
    target: float | None
    """The most that jaxreg's time may be, as a multiple of the peer's."""
    baseline: str = ""
    """Another of our scripts, if that is the peer."""
    rtol: float = 1e-7
    atol: float = 0
    """For a peer that stops its search sooner, or draws other random numbers."""
    slack: float = 0
    """The seconds that the target allows beyond its multiple."""


_COMPARE: dict[str, Any] = {"peer": "a plain `compare`", "baseline": "compare"}
CASES = [
    Case(
        "hsb82, two groups, by default",
        "two_groups",
        "the same, `pooled`",
        1.2,
        baseline="two_groups pooled",
    ),
    Case("The same, `pooled`", "two_groups pooled", "statsmodels, formula fit and ANOVA", 1),
    Case("Four groups, two controls, HC3", "four_groups HC3", "statsmodels, HC3", 2.5),
    Case("160 schools, `pooled`", "schools pooled", "statsmodels loop", 1),
    Case("hsb82, logistic", "logistic", "jaxreg, Gaussian", 1.5, baseline="two_groups"),
    Case("A trial, random intercept", "mixed intercept", "R with lmerTest", 1.5, rtol=1e-3),
    Case("A trial, random slope", "mixed slope", "R with lmerTest", 1.5, rtol=1e-3),
    Case("hsb82, `bootstrap=1999`", "bootstrap", "jaxreg without it", 1.5, baseline="two_groups"),
    Case(
        "`bootstrap`, 1,999 studentized, 300 rows, 5 controls",
        "studentized",
        "statsmodels loop",
        0.5,
        atol=0.03,
    ),
    Case("`westfall_young`, 2,000 x 200, 5 controls", "westfall_young", "nilearn", 0.7, rtol=1e-6),
    Case("`permutation_test`, 300 rows, 5 controls", "permutation", target=1.5, **_COMPARE),
    Case("`potthoff_intercepts`, 50 + 50", "intercepts 50", target=1.5, **_COMPARE),
    Case("`potthoff_intercepts`, 1,000 + 1,000", "intercepts 1000", target=3, **_COMPARE),
    Case("`potthoff=True`, 50 + 50", "ranks yes", "jaxreg without it", 1.5, baseline="ranks no"),
    Case("`examples/monte_carlo.py`", "monte_carlo", "NumPy, in closed form", 1, atol=0.04),
    Case("2 million rows, 20 outcomes, 6 splits", "experiment 2", "Polars + SciPy", 1),
    Case(
        "100 million rows in DuckDB, 1,000 subgroups", "warehouse 100", "DuckDB's sums", 2, slack=3
    ),
]
FURTHER = [
    Case("Four groups, `separate`", "four_groups separate", "statsmodels, HC3", 2.5),
    Case("`compare` on 300 datasets of 300 lengths", "many_lengths", "statsmodels loop", 2),
    Case("5 million rows from Parquet", "large_table large.parquet", "Polars + SciPy", 3),
    Case(
        "The command, 3 million rows of CSV",
        "command 3 table.csv",
        "the same from Parquet",
        1.4,
        baseline="command 3 table.parquet",
    ),
    Case("6 splits, 20 million rows", "experiment 20", "Polars + SciPy", 1),
    *(
        Case(f"{name}, {model}", f"{script} {model}", "jaxreg without it", None, baseline=script)
        for name, script in (("6 splits", "experiment 2"), ("100 million rows", "warehouse 100"))
        for model in ("default", "controls", "HC3", "clusters")
    ),
    Case('hsb82, `curve="spline"`', "spline", "jaxreg with lines", 1.5, baseline="two_groups"),
    Case("hsb82, `focal`", "focal", "jaxreg with two groups", 1.2, baseline="two_groups"),
    Case("Each school, `potthoff=True`", "potthoff", "jaxreg without it", None, baseline="schools"),
]


def _run(module: str, script: str, folder: Path) -> tuple[float, list[float]]:
    environment = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
    environment["PYTHONPATH"] = str(ROOT)
    if module == "theirs":
        environment |= {"JAX_PLATFORMS": "cpu", "SIMULATE": ""}
    command = [sys.executable, "-m", "benchmarks.scripts", module, *script.split()]
    if module == "theirs" and script.startswith("mixed"):
        paths = ROOT / "benchmarks/scripts/trial.R", ROOT / "jaxreg/datasets/depression.csv"
        command = ["Rscript", *map(str, paths), *script.split()[1:]]
    start = time.perf_counter()
    printed = subprocess.check_output(command, cwd=folder, env=environment, text=True)
    for line in (line for line in printed.splitlines() if line.startswith("Peak memory")):
        print(line)
    return time.perf_counter() - start, json.loads(printed.splitlines()[-1])


def measure(case: Case, folder: Path, in_float32: bool) -> list[str]:
    our_times, their_times = [], []
    for _ in range(_ROUNDS):
        our_time, our_numbers = _run("ours", case.script, folder)
        if case.baseline:
            their_time, _ = _run("ours", case.baseline, folder)
        else:
            their_time, numbers = _run("theirs", case.script, folder)
            close = case.rtol, case.atol, case.name
            device.assert_agree(our_numbers, numbers, *close, in_float32=in_float32)
        our_times.append(our_time)
        their_times.append(their_time)
        if our_time + their_time > _ENOUGH_SECONDS:
            break
    ours, theirs = statistics.median(our_times), statistics.median(their_times)
    verdict = ""
    if case.target:
        verdict = f"{case.target:g}x" + (f" + {case.slack:g} s" if case.slack else "")
        verdict += ", missed" if ours > case.target * theirs + case.slack else ""
    return [
        case.name,
        f"{ours:.1f} s",
        case.peer,
        f"{theirs:.1f} s",
        f"{ours / theirs:.2f}x",
        verdict,
    ]


def main(wanted: list[str]) -> None:
    every, rows = {case.name: case for case in (*CASES, *FURTHER)}, []
    compileall.compile_dir(ROOT / "jaxreg", quiet=1)  # As an installed package is.
    for name in chosen([case.name for case in CASES], [case.name for case in FURTHER], wanted):
        if "lmerTest" in every[name].peer and not shutil.which("Rscript"):
            continue
        with tempfile.TemporaryDirectory() as folder:
            if "large.parquet" in every[name].script:
                large_table(5_000_000).write_parquet(Path(folder) / "large.parquet")
            stored.write_for(every[name].script, Path(folder))
            rows.append(measure(every[name], Path(folder), device.is_float32()))
        print(" | ".join(rows[-1]), flush=True)
    if not wanted:
        header = ["Case", "jaxreg", "Peer", "Its time", "jaxreg over peer"]
        table = pages.markdown(header, [row[:-1] for row in rows])
        machine = pages.machine("pandas", "statsmodels", "nilearn")
        pages.write("performance.md", f"{machine}\n\n{table}", "first answer")
