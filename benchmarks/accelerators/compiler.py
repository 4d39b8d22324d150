"""Compile for one target, and print a line of JSON for each program.

`make accelerators` runs this in the target's own environment, with no network.
"""

import functools
import hashlib
import json
import os
import re
import signal
import sys
import time
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from benchmarks.accelerators.targets import A100, SETTINGS, TARGETS, Target

if TYPE_CHECKING:
    from benchmarks.accelerators.programs import Program

SECONDS_FOR_A_PROGRAM = 300
"""Of processor time, over all threads, so that a busy machine fails none."""
_COMPUTATION = re.compile(r"^(?:ENTRY )?%?([\w.-]+) \(.*?^}", re.M | re.S)
_LOOP = re.compile(r" while\(.*?condition=%?([\w.-]+), body=%?([\w.-]+)(.*)")
_KERNEL = re.compile(r" (?:fusion|custom-call|sort|scatter)\(")


def _turns(condition: str, details: str) -> int | None:
    """The GPU compiler states a loop's length. The TPU's leaves it as the constant that ends it."""
    if stated := re.search(r'"known_trip_count":\{"n":"(\d+)"', details):
        return int(stated[1])
    limits = re.findall(r" constant\((\d+)\)", condition)
    is_counted = len(limits) == 1 and condition.count("get-tuple-element(") == 1
    return int(limits[0]) if is_counted else None


def shape_of(text: str) -> dict[str, int]:
    """A compiled module's kernels, its loop turns in all, and its loops whose length is data."""
    bodies = {match[1]: match[0] for match in _COMPUTATION.finditer(text)}
    found = {"kernels": 0, "steps": 0, "open_loops": 0}

    def visit(name: str, times: int) -> None:
        found["kernels"] += len(_KERNEL.findall(bodies[name]))
        for condition, body, details in _LOOP.findall(bodies[name]):
            turns = _turns(bodies[condition], details)
            found["steps"] += times * (turns or 0)
            found["open_loops"] += turns is None
            visit(body, times * (turns or 1))
        for called in re.findall(r" (?:conditional|call)\((.*)", bodies[name]):
            for other in set(re.findall(r"%([\w.-]+)", called)) & bodies.keys():
                visit(other, times)

    visit(next(name for name, body in bodies.items() if body.startswith("ENTRY")), 1)
    return found


def _sharding(target: Target) -> Any:
    import jax
    from jax.experimental import topologies

    jax.devices()
    if target.plugin == "cuda":
        topology = topologies.get_topology_desc(
            platform="cuda", topology="1x1x1", target_config=A100
        )
    else:
        topology = topologies.get_topology_desc("v5e:2x2", "tpu")
    return jax.NamedSharding(jax.sharding.Mesh(topology.devices[:1], ("device",)), jax.P())


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


@functools.cache
def _remembered() -> Path:
    """The folder for what these very compilers have made for these very devices."""
    installed = sorted(f"{each.name} {each.version}" for each in metadata.distributions())
    compilers = [name for name in installed if name.startswith(("jaxlib", "libtpu", "nvidia"))]
    return Path(sys.prefix, "compiled", _digest(f"{compilers} {A100} {SETTINGS}"))


def _compiled(program: "Program", sharding: Any) -> dict[str, Any]:
    """A program that this environment has compiled before, to the letter, is not compiled again."""
    import jax

    start = time.process_time()
    arguments = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding, weak_type=a.weak_type),
        program.arguments,
    )
    lowered = jax.jit(program.function).lower(*arguments)
    path = _remembered() / _digest(f"{jax.__version__} {lowered.as_text()}")
    if path.exists():
        return json.loads(path.read_text())
    compiled = lowered.compile()
    traffic = (compiled.cost_analysis() or {}).get("bytes accessed", 0)
    found = shape_of(compiled.as_text()) | {
        "scratch": compiled.memory_analysis().temp_size_in_bytes,
        "traffic": traffic if traffic > 0 else None,
        "input": sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(arguments)),
        "seconds": round(time.process_time() - start, 1),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(found))
    jax.clear_caches()  # They would keep every program, at many gigabytes in all.
    return found


def _faults(program: "Program", found: dict[str, Any], room: float) -> list[str]:
    faults = ["more scratch than its share of the memory"] * (found["scratch"] > room)
    if program.most_steps is not None:
        faults += [f"over {program.most_steps} steps"] * (found["steps"] > program.most_steps)
        faults += ["a loop of unknown length"] * bool(found["open_loops"])
    if program.most_traffic and (found["traffic"] or 0) > program.most_traffic * found["input"]:
        faults.append(f"traffic of over {program.most_traffic} times its input")
    return faults


def main(target: Target, wanted: list[str]) -> None:
    if len(Path("/proc/net/route").read_text().splitlines()) > 1:
        sys.exit("This must have no network. Run it with `make accelerators`.")
    os.environ.update(SETTINGS)
    import jax

    from benchmarks.accelerators import programs
    from jaxreg._core import platforms

    # A GPU's analysis ends in float64, even where its rows are read in float32.
    jax.config.update("jax_enable_x64", target.plugin == "cuda")
    platform = platforms.Platform(target.plugin.replace("cuda", "gpu"), target.memory)
    sharding, headlines = _sharding(target), programs.headlines(target.precision)
    every = [*headlines, *programs.array_functions(target.precision)]
    if not wanted or any("analyze" in part for part in wanted):
        every += programs.of_analyze(platform, target.precision, 2_000_000)
    for program in every:
        if wanted and not any(part in program.name for part in wanted):
            continue
        print(f"{target.name}: {program.name}", file=sys.stderr, flush=True)
        signal.setitimer(signal.ITIMER_PROF, SECONDS_FOR_A_PROGRAM)  # It ends the process.
        with platforms.tracing_for(platform):
            found = _compiled(program, sharding)
        found["faults"] = _faults(program, found, platform.memory * platforms.MEMORY_SHARE)
        print(json.dumps({"name": program.name} | found), flush=True)


if __name__ == "__main__":
    main(TARGETS[int(sys.argv[1])], sys.argv[2:])
