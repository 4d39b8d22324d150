"""`python -m benchmarks.accelerators FOLDER [NAME...]` compiles for every target.

FOLDER holds the environments "cuda" and "tpu". With names, it compiles only the programs whose
names contain one of them. It prints each one's kernels, loop steps, scratch and estimated traffic.
"""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from benchmarks.accelerators.targets import SETTINGS, TARGETS, Target


def _ending(code: int) -> str:
    if code == -signal.SIGPROF:
        return "ran out of time"
    return f"crashed the compiler ({signal.strsignal(-code)})" if code < 0 else "failed"


def compile_for(folder: str, wanted: list[str], target: Target) -> list[dict[str, Any]]:
    offline = ["unshare", "--net", *["--map-root-user"] * (os.geteuid() != 0)]
    module = [f"{folder}/{target.plugin}/bin/python", "-m", "benchmarks.accelerators.compiler"]
    command = [*offline, *module, str(TARGETS.index(target)), *wanted]
    ended = subprocess.run(command, env=os.environ | SETTINGS, stdout=subprocess.PIPE, text=True)
    programs = list(map(json.loads, ended.stdout.splitlines()))
    if ended.returncode or not programs:
        programs.append({"name": "the last program", "faults": [_ending(ended.returncode)]})
    return programs


def _bytes(count: float | None) -> str:
    if count is None:
        return "none given"
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def _row(target: Target, program: dict[str, Any]) -> list[str]:
    steps = f"{program['steps']:,}"
    if program["open_loops"]:
        steps += f", and {program['open_loops']} by data"
    sizes = map(_bytes, (program["scratch"], program["traffic"]))
    return [program["name"], target.name, f"{program['kernels']:,}", steps, *sizes]


def main(folder: str, *wanted: str) -> None:
    with ThreadPoolExecutor(len(TARGETS)) as pool:
        results = dict(zip(TARGETS, pool.map(partial(compile_for, folder, list(wanted)), TARGETS)))
    every = [(target, program) for target, programs in results.items() for program in programs]
    for target, program in every:
        if "seconds" in program:
            print(*_row(target, program), f"{program['seconds']} s", sep=" | ")
    if faults := [f"{t.name}: {p['name']}: {fault}" for t, p in every for fault in p["faults"]]:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main(*sys.argv[1:])
