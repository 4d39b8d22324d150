"""What one process does. It takes a job's name and arguments as a JSON list, and prints JSON."""

import importlib
import json
import statistics
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxreg
from benchmarks import device, harness, pages
from benchmarks.memory import peak_megabytes
from benchmarks.on_device.cases import CASES
from benchmarks.on_device.models import MODELS, Sample
from benchmarks.peers.formulas import ON_THE_CPU, Libraries
from jaxreg._core import platforms

Found = dict[str, Any]
_COMPARED_VALUES = 200
_MOST_REPEATS, _SECONDS_OF_REPEATS = 9, 1.0
_MOST_ERROR = {True: 1e-6, False: 2e-3}
"""With 64-bit types and without. An iterative fit stops within about that of its optimum."""


def machine() -> Found:
    """What the rows were measured on."""
    platform = platforms.current()
    return {
        "platform": platform.name,
        "is_float32": not platform.has_float64,
        "text": pages.machine("numpy", device_name=device.name()),
    }


def papers() -> Found:
    """The papers' numbers, in each precision that the device has."""
    check = jaxreg.self_check()
    if not check.passed:
        raise AssertionError(f"{check}")
    return {name: max(errors.values()) for name, errors in check.errors.items()}


def model(name: str) -> Found:
    """The test of equal slopes as XLA computes it on the device, and as NumPy does on the CPU."""

    sample = Sample.drawn()

    def tested(x: Any, y: Any, counts: Any) -> tuple[jax.Array, jax.Array]:
        test = jaxreg.equal_slopes(MODELS[name](sample._replace(x=x, y=y, counts=counts)))
        return test.statistic, test.pvalue

    found = np.array(jax.jit(tested)(sample.x, sample.y, sample.counts))
    with jaxreg.engine("numpy"), jax.default_device("cpu"), jaxreg.precision("float64"):
        expected = np.array(tested(sample.x, sample.y, sample.counts))
    error = float((np.abs(found - expected) / np.maximum(np.abs(expected), 1)).max())
    if not error <= _MOST_ERROR[jax.enable_x64.value]:  # NaN fails too.
        raise AssertionError(f"It differs from the CPU's answer by {error:.1e}.")
    return {"error": error}


def _repeated(call: Callable[[], Any]) -> float:
    times = [harness.timed(call)[0]]
    while len(times) < _MOST_REPEATS and sum(times) < _SECONDS_OF_REPEATS:
        times.append(harness.timed(call)[0])
    return statistics.median(times)


def _first_values(fields: dict[str, Any]) -> dict[str, list[float]]:
    """As JSON can hold them. `tolist` fetches from any library's device."""
    return {path: values.reshape(-1)[:_COMPARED_VALUES].tolist() for path, values in fields.items()}


def ours(name: str, is_quick: bool) -> Found:
    """With the data already on the device, as the peer has them."""
    case, default = CASES[name], platforms.default_device()
    given = jax.block_until_ready(jax.device_put(case.data(case.size_for(is_quick)), default))

    def call() -> Any:
        return case.call(*given)

    compiling = harness.compile_times()
    first, result = harness.timed(call)
    values = _first_values(jax.device_get(case.fields(result)))
    del result
    if not is_quick:
        harness.warm_up(call, compiling)
    found = {"first": first, "repeated": _repeated(call), "values": values}
    in_use = (default.memory_stats() or {}).get("peak_bytes_in_use")
    found["bytes"] = in_use or 1e6 * peak_megabytes()
    if case.peer is not None:
        jax.block_until_ready(_sums(given))
        found["reading"] = _repeated(lambda: _sums(given))
    return found


@jax.jit
def _sums(arrays: tuple[jax.Array, ...]) -> list[jax.Array]:
    return [array.sum() for array in arrays]


def peer(name: str, is_quick: bool, library: str) -> Found:
    """With CuPy on the card, or with NumPy where JAX's device is a CPU too."""
    case, libraries, wait = CASES[name], ON_THE_CPU, lambda: None
    assert case.peer is not None
    if library == "CuPy":
        try:
            cupy = importlib.import_module("cupy")
        except ImportError:
            return {"missing": "no CuPy"}
        libraries = Libraries(cupy, importlib.import_module("cupyx.scipy.special"))
        wait = cupy.cuda.Device().synchronize
    given = [libraries.arrays.asarray(array) for array in case.data(case.size_for(is_quick))]
    wait()

    def call() -> dict[str, Any]:
        result = case.peer(libraries, *given)
        wait()
        return result

    first, result = harness.timed(call)
    values = _first_values({path: result[path] for path in case.compared})
    return {"first": first, "repeated": _repeated(call), "values": values}


if __name__ == "__main__":
    job, *arguments = json.loads(sys.argv[1])
    if job != "peer":  # JAX must leave the card to it.
        device.prepare()
    print(json.dumps(globals()[job](*arguments)))
