"""Check and time jaxreg on JAX's default device. It exits with 1 if any case fails."""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TextIO

from benchmarks import device
from benchmarks.harness import duration
from benchmarks.on_device.cases import CASES
from benchmarks.on_device.jobs import Found
from benchmarks.on_device.models import MODELS, QUICK_MODELS

ROOT = Path(__file__).parents[2]
_SHARE_FOR_CHECKS = 0.4
_SECONDS_KEPT_FOR_A_CASE = 20
"""A slow case is stopped in time to leave this much for each of those after it."""
_ON_THE_CPU = {"JAX_PLATFORMS": "cpu", "SIMULATE": ""}
_COLUMNS = ["Case", "First call", "Repeated", "Peak memory", "CPU, first", "CPU, repeated"]
_COLUMNS += ["Peer, first", "Peer, repeated", "Reading the data"]


class Failure(Exception):
    """A job crashed, ran out of time, or gave another answer."""


def run_job(*job: Any, deadline: float, settings: Mapping[str, str] = {}) -> Found:
    """Processes share the card, so none takes its memory in advance. None reads compiled code."""
    own = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    try:
        ended = subprocess.run(
            [sys.executable, "-m", "benchmarks.on_device.jobs", json.dumps(job)],
            cwd=ROOT,
            env={**os.environ, **own, **settings},
            capture_output=True,
            text=True,
            timeout=max(deadline - time.monotonic(), 0),
        )
    except subprocess.TimeoutExpired:
        raise Failure("it ran out of time") from None
    if ended.returncode:
        print(ended.stderr[-3000:], file=sys.stderr)
        last_line = ended.stderr.strip().rpartition("\n")[2]
        raise Failure(f"exit status {ended.returncode}: {last_line[:200]}")
    return json.loads(ended.stdout.splitlines()[-1])


class Report:
    """Markdown, which is printed and saved a line at a time."""

    def __init__(self, file: TextIO | None) -> None:
        self._files = [sys.stdout] if file is None else [sys.stdout, file]
        self.n_failed = 0

    def line(self, text: str) -> None:
        for file in self._files:
            print(text, file=file, flush=True)

    def row(self, cells: Sequence[str]) -> None:
        self.line(f"| {' | '.join(cells)} |")

    def table(self, columns: Sequence[str]) -> None:
        self.line("")
        self.row(columns)
        self.row(["---"] * len(columns))

    def cells(self, measure: Callable[[], list[str]], n_cells: int) -> list[str]:
        """Those that `measure` gives, or its failure in their place."""
        try:
            return measure()
        except Failure as failure:
            self.n_failed += 1
            return [f"FAILED: {failure}", *[""] * (n_cells - 1)]


def check_numbers(report: Report, models: Iterable[str], platform: str, deadline: float) -> None:
    """Nothing is timed here, so the processes run side by side. A TPU takes only one."""

    def papers() -> list[str]:
        errors = run_job("papers", deadline=deadline)
        return [", ".join(f"{error:.1e} in {name}" for name, error in errors.items())]

    def model(name: str) -> list[str]:
        return [f"{run_job('model', name, deadline=deadline)['error']:.1e}"]

    checks = {"The papers' numbers": papers}
    checks |= {f"Against the CPU: {name}": partial(model, name) for name in models}
    report.table(["Check", "Largest relative error"])
    with ThreadPoolExecutor(1 if platform == "tpu" else min(os.cpu_count() or 1, 6)) as pool:
        running = {name: pool.submit(check) for name, check in checks.items()}
        for name, future in running.items():
            report.row([name, *report.cells(future.result, 1)])


class Timing:
    """One case on the device, and then beside it. A failure costs only its own cells."""

    def __init__(self, name: str, is_quick: bool, machine: Found, deadline: float) -> None:
        self._name, self._is_quick, self._machine = name, is_quick, machine
        self._run = partial(run_job, deadline=deadline)
        self._ours: Found = {}

    def row(self, report: Report) -> list[str]:
        case = CASES[self._name]
        cells = [case.title.format(case.size_for(self._is_quick))]
        cells += report.cells(self._on_the_device, 3)
        cells += report.cells(self._on_the_cpu, 2)
        cells += report.cells(self._by_the_peer, 2)
        return [*cells, duration(self._ours["reading"]) if "reading" in self._ours else ""]

    def _on_the_device(self) -> list[str]:
        self._ours = self._run("ours", self._name, self._is_quick)
        return [*_times(self._ours), f"{self._ours['bytes'] / 1e9:.2f} GB"]

    def _on_the_cpu(self) -> list[str]:
        if self._machine["platform"] == "cpu":
            return ["the same", ""]
        found = self._run("ours", self._name, self._is_quick, settings=_ON_THE_CPU)
        return self._if_it_agrees(found, rtol=1e-6)

    def _by_the_peer(self) -> list[str]:
        case = CASES[self._name]
        library = {"cpu": "NumPy", "gpu": "CuPy"}.get(self._machine["platform"])
        if case.peer is None or library is None:
            return ["", ""]
        library = "NumPy" if device.simulated() else library
        found = self._run("peer", self._name, self._is_quick, library)
        if "missing" in found:
            return [found["missing"], ""]
        first, repeated = self._if_it_agrees(found, case.peer_rtol)
        return [f"{library}, {first}", repeated]

    def _if_it_agrees(self, other: Found, rtol: float) -> list[str]:
        is_rough = self._machine["is_float32"]
        for path, values in self._ours.get("values", {}).items():
            try:
                expected = other["values"][path]
                device.assert_agree(values, expected, rtol, 1e-8, path, in_float32=is_rough)
            except AssertionError as error:
                print(error, file=sys.stderr)
                raise Failure(f"its {path} differs") from None
        return _times(other)


def _times(found: Found) -> list[str]:
    return [duration(found["first"]), duration(found["repeated"])]


def _commit() -> str:
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        command = ["git", "describe", "--always", "--dirty"]
        return subprocess.check_output(command, cwd=ROOT, text=True, stderr=subprocess.PIPE).strip()
    return "not known"


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.on_device", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes and three models")
    parser.add_argument("--output", type=Path, help="write the tables to this file too")
    parser.add_argument("--minutes", type=float, default=9.75, help="the limit (default: 9.75)")
    parser.add_argument("--only", choices=["checks", *CASES], action="append", help="repeatable")
    options = parser.parse_args()
    device.free_openblas()
    start, seconds = time.monotonic(), 60 * options.minutes
    with open(options.output, "w") if options.output else contextlib.nullcontext() as file:
        report = Report(file)
        try:
            machine = run_job("machine", deadline=start + seconds)
        except Failure as failure:
            report.line(f"FAILED to start JAX's default device: {failure}")
            return 1
        report.line(f"{machine['text']} Commit {_commit()}.")
        if not options.only or "checks" in options.only:
            models = QUICK_MODELS if options.quick else MODELS
            check_numbers(report, models, machine["platform"], start + _SHARE_FOR_CHECKS * seconds)
        report.table(_COLUMNS)
        names = [name for name in CASES if not options.only or name in options.only]
        for n_done, name in enumerate(names, 1):
            deadline = start + seconds - _SECONDS_KEPT_FOR_A_CASE * (len(names) - n_done)
            report.row(Timing(name, options.quick, machine, deadline).row(report))
        report.line(f"\n{report.n_failed} failed, in {time.monotonic() - start:.0f} s.")
    return 1 if report.n_failed else 0


if __name__ == "__main__":
    sys.exit(main())
