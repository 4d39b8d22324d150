"""The kind of device that a program is traced for, and how much work each of its steps takes."""

import contextlib
import functools
import math
from contextvars import ContextVar
from typing import NamedTuple

import jax

from jaxreg._core.settings import set_to
from jaxreg._core.types import PyTree

MEMORY_SHARE = 1 / 4
"""Of an accelerator's memory, what one step may take as scratch."""
_HOST_BUDGET, _BUDGET_OVER_CACHE = 2**30, 32
_USUAL_MEMORY = 16 * 10**9
"""For an accelerator that does not tell."""


class Platform(NamedTuple):
    name: str
    """"cpu", "gpu", "tpu", or that of another plug-in."""
    memory: int = 0
    """An accelerator's, in bytes."""

    @property
    def is_accelerator(self) -> bool:
        return self.name not in ("cpu", "numpy")

    @property
    def has_float64(self) -> bool:
        return self.name in ("cpu", "gpu", "numpy")


CPU = Platform("cpu")
NUMPY = Platform("numpy")
"""For a program that only the evaluator will run. It fuses nothing, and sorts quickly."""


def in_memory(bytes_each: int, platform: Platform | None = None) -> int:
    """How many items the budget of memory holds. No result depends on it."""
    platform = platform or current()
    budget = int(platform.memory * MEMORY_SHARE) if platform.is_accelerator else _HOST_BUDGET
    return min(budget // bytes_each, 2**30)  # Positions must stay within 32 bits.


def in_a_step(bytes_each: int, platform: Platform | None = None) -> int:
    """How many an inner loop takes at once: on a CPU only the share that stays in its cache."""
    platform = platform or current()
    if platform.is_accelerator:
        return in_memory(2 * bytes_each, platform)
    return in_memory(_BUDGET_OVER_CACHE * bytes_each, platform)


def values_read_at_once() -> int:
    """Of the rows that matrix products take. A TPU pads a design's few columns to 128."""
    platform = current()
    return in_a_step({"cpu": 64, "numpy": 64, "tpu": 512}.get(platform.name, 32), platform)


def most_masked_groups() -> int:
    """Past this many, a masked pass over the rows for each costs more than a scatter."""
    return 128 if is_accelerator() else 16


def side_of(count: int) -> int:
    """The largest power of two whose square is at most this."""
    return 1 << math.isqrt(count).bit_length() - 1


def is_accelerator() -> bool:
    return current().is_accelerator


_tracing_for: ContextVar[Platform | None] = ContextVar("tracing_for", default=None)
simulated: dict[jax.Device, Platform] = {}
"""CPU devices that get an accelerator's programs, so that those can be run without one."""


def current() -> Platform:
    return _tracing_for.get() or of_device(default_device())


def tracing_for(platform: Platform) -> contextlib.AbstractContextManager[None]:
    return set_to(_tracing_for, platform)


def default_device() -> jax.Device:
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def of_device(device: jax.Device) -> Platform:
    return simulated.get(device) or _of_real_device(device)


@functools.cache
def _of_real_device(device: jax.Device) -> Platform:
    if (name := _named(device.platform)) == "cpu":
        return CPU
    try:
        memory = (device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
    except jax.errors.JaxRuntimeError:
        memory = _USUAL_MEMORY
    return Platform(name, memory)


def _named(platform: str) -> str:
    return {"cuda": "gpu", "rocm": "gpu"}.get(platform.lower(), platform.lower())


def holding(tree: PyTree) -> Platform:
    """Where a program on these arrays will run. Under `jit` only a mesh can tell of that."""
    if (known := _tracing_for.get()) is not None:
        return known
    default = of_device(default_device())
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer):
            device = getattr(jax.typeof(leaf).sharding.mesh, "abstract_device", None)
            if device is not None and (name := _named(device.platform)) != default.name:
                return CPU if name == "cpu" else Platform(name, _USUAL_MEMORY)
        elif isinstance(leaf, jax.Array) and leaf.committed:
            return of_device(next(iter(leaf.sharding.addressable_devices)))
    return default
