"""Time whole new processes, imports included, beside the script that a user would write instead.

With arguments, run only the cases whose names contain one of them, and just print. The last
column printed is the target, which the page leaves out.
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
from typing import NamedTuple

from benchmarks import device, pages
from benchmarks.cases import large_table

ROOT = Path(__file__).parent.parent
_ROUNDS = 5


class Case(NamedTuple):
    name: str
    script: str
    peer: str
    target: float | None
    """The most that jaxreg's time may be, as a multiple of the peer's."""
    baseline: str = ""
    """Another of our scripts, if that is the peer."""


CASES = [
    Case("hsb82, two groups", "two_groups", "statsmodels, formula fit and ANOVA", 1.5),
    Case("Four groups, two controls, HC3", "four_groups HC3", "statsmodels, HC3", 2.5),
    Case("The same, `separate`", "four_groups separate", "statsmodels, HC3", 2.5),
    Case("160 schools", "schools", "statsmodels loop", 1),
    Case("`compare` on 300 datasets of 300 lengths", "many_lengths", "statsmodels loop", 2),
    Case("5 million rows, 10,000 subgroups", "large_table large.parquet", "Polars + SciPy", 3),
    Case("hsb82, `bootstrap=1999`", "bootstrap", "jaxreg without it", 1.5, baseline="two_groups"),
    Case('hsb82, `curve="spline"`', "spline", "jaxreg with lines", 1.5, baseline="two_groups"),
    Case("hsb82, `focal`", "focal", "jaxreg with two groups", 1.2, baseline="two_groups"),
    Case("hsb82, logistic", "logistic", "jaxreg, Gaussian", 1.5, baseline="two_groups"),
    Case("A trial, random intercept", "mixed intercept", "R with lmerTest", 1.5),
    Case("The same, random slope", "mixed slope", "R with lmerTest", 1.5),
    Case("160 schools, `potthoff=True`", "potthoff", "jaxreg without it", None, baseline="schools"),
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
    return time.perf_counter() - start, json.loads(printed.splitlines()[-1])


def measure(case: Case, folder: Path, in_float32: bool) -> list[str]:
    our_times, their_times = [], []
    for _ in range(_ROUNDS):
        our_time, our_numbers = _run("ours", case.script, folder)
        if case.baseline:
            their_time, _ = _run("ours", case.baseline, folder)
        else:
            their_time, numbers = _run("theirs", case.script, folder)
            rtol = 1e-3 if "lmerTest" in case.peer else 1e-7  # It stops its search sooner.
            device.assert_agree(our_numbers, numbers, rtol, 0, case.name, in_float32=in_float32)
        our_times.append(our_time)
        their_times.append(their_time)
    ours, theirs = statistics.median(our_times), statistics.median(their_times)
    verdict = (
        f"{case.target:g}x" + ", missed" * (ours > case.target * theirs) if case.target else ""
    )
    return [
        case.name,
        f"{ours:.1f} s",
        case.peer,
        f"{theirs:.1f} s",
        f"{ours / theirs:.2f}x",
        verdict,
    ]


def main(wanted: list[str]) -> None:
    rows, in_float32 = [], device.is_float32()
    device.free_openblas()
    compileall.compile_dir(ROOT / "jaxreg", quiet=1)  # As an installed package is.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        large_table(5_000_000).write_parquet(folder / "large.parquet")
        for case in CASES:
            can_run = "lmerTest" not in case.peer or shutil.which("Rscript")
            if can_run and (not wanted or any(part in case.name for part in wanted)):
                rows.append(measure(case, folder, in_float32))
                print(" | ".join(rows[-1]), flush=True)
    if not wanted:
        header = ["Case", "jaxreg", "Peer", "Its time", "jaxreg over peer"]
        machine = pages.machine("pandas", "polars", "statsmodels")
        pages.write(
            "performance.md",
            f"{machine}\n\n{pages.markdown(header, [row[:-1] for row in rows])}",
            "first answer",
        )


if __name__ == "__main__":
    main(sys.argv[1:])
