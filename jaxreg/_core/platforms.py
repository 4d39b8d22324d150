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


class Sizes(NamedTuple):
    """How much is taken at once. None changes a result. The defaults suit a CPU's cache."""

    resampled_rows: int = 2**19
    """Over all the resamples and datasets of a step."""
    replicates: int = 2**21
    resampled_datasets: int = 256
    shared_permutations: int = 128
    """For many outcomes. With more, fewer of those would fit in the cache beside them."""
    round_nanoseconds: float = 3e8
    """Of a long resampling, as a CPU would take them, between two looks at the keyboard."""
    multiplied_counts: int = 0
    """Up to this many rows, a matrix product counts their draws sooner than a scatter does."""
    read_values: int = 2**19
    """Of the rows that matrix products take at once, over one dataset or several."""
    quadruples: int = 2**16
    """Of Potthoff's Q, and over the datasets of a step."""
    listed_quadruples: int = 2**19
    """Up to this many, listing their values is faster than searching."""
    compared_chords: int = 1024
    """In a block, each of which is compared with all the others."""
    dense_tile: int = 512
    sorted_values: int = 511
    """Up to this many, their quantiles are found sooner by sorting than by counting."""
    selection_bits: int = 1
    """What one count settles of an order statistic."""
    compared_ranks: int = 64
    """Up to this many values, comparing with each is faster than bisecting them."""
    screened_values: int = 2**23
    """Of each side of a screen."""
    screen_tile: tuple[int, int] = (512, 1024)
    incomplete_tile: tuple[int, int] = (64, 64)
    offered_runs: int = 32
    """Of a screen's scores, to its shortlist."""
    table_rows: int = 2**18
    table_quadruples: int = 2**21
    table_resampled_rows: int = 2**10
    masked_groups: int = 16
    """Past this many, a masked pass for each costs more than a scatter."""
    masked_cells: int = 0
    """The same for the cells of long data, times their variables."""
    computed_values: int = 2**22
    """By the engine's middle chunk of datasets. On an accelerator, in its largest array."""
    unrolled_terms: int = 24
    """Of a series or a continued fraction, in one kernel."""
    chunk_bytes: int = 64 * 2**20
    """Of the input to `map_chunks`."""


@functools.cache
def _sizes_of(platform: Platform) -> Sizes:
    if platform == CPU:
        return Sizes()
    if platform == NUMPY:
        return Sizes(listed_quadruples=2**21, sorted_values=2**31, compared_chords=256)

    def fitting(bytes_each: int) -> int:
        """Positions must stay within 32 bits."""
        return min(int(platform.memory * MEMORY_SHARE) // bytes_each, 2**30)

    def side(bytes_each: int) -> int:
        return 1 << math.isqrt(fitting(bytes_each)).bit_length() - 1

    return Sizes(
        resampled_rows=fitting(128),
        replicates=fitting(256),
        resampled_datasets=2**16,
        shared_permutations=2**15,
        round_nanoseconds=3e10,
        multiplied_counts=2**14 * (platform.name == "tpu"),
        # A TPU pads a design's few columns to 128.
        read_values=fitting(1024 if platform.name == "tpu" else 64),
        quadruples=fitting(512),
        listed_quadruples=fitting(128),
        dense_tile=side(256),
        sorted_values=2**31,
        selection_bits=4,
        compared_ranks=8192,
        screened_values=fitting(64),
        screen_tile=(side(64), side(64)),
        incomplete_tile=(side(4096), side(4096)),
        offered_runs=1024,
        table_rows=2**21,
        table_quadruples=fitting(512),
        table_resampled_rows=2**16,
        masked_groups=128,
        masked_cells=1024,
        computed_values=fitting(512),
        # With whole tails in its kernels, a GPU compiles `compare` for three times as long.
        unrolled_terms=4 if platform.name == "gpu" else 24,
        chunk_bytes=fitting(16),
    )


_tracing_for: ContextVar[Platform | None] = ContextVar("tracing_for", default=None)
simulated: dict[jax.Device, Platform] = {}
"""CPU devices that get an accelerator's programs, so that those can be run without one."""


def sizes() -> Sizes:
    return _sizes_of(current())


def sizes_for(tree: PyTree) -> Sizes:
    """Of a program on these arrays, before it is traced."""
    return _sizes_of(holding(tree))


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
