"""Mapping a batched function over host arrays that need not fit on a device."""

import contextlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
import threadpoolctl
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxreg._core import checks, platforms
from jaxreg._core.precision import under_callers_setting
from jaxreg._core.settings import on_own_devices
from jaxreg._core.types import AnyArray, PyTree, Selection
from jaxreg._runtime import notices
from jaxreg._runtime.compilation import compiled
from jaxreg._runtime.evaluator.pacing import for_another_thread, paced

T = TypeVar("T")
_N_THREADS = min(os.cpu_count() or 1, 4)
"""More would only wait for Python's lock."""


def gathered(
    launch: Callable[[Selection], T],
    length: int,
    size: int,
    *,
    fill_last: bool = False,
    done: Callable[[int], object] = lambda count: None,
) -> T:
    """The arrays that `launch` returns for each chunk of `size` datasets, joined on the host.

    With `fill_last`, the last dataset is repeated until the last chunk has that size too.
    """

    def chunk(start: int) -> T | None:
        notices.raise_if_interrupted()
        if start >= length:
            return None
        if fill_last and start + size > length:
            return launch(np.minimum(np.arange(start, start + size), length - 1))
        return launch(slice(start, start + size))

    running, structure = jax.tree.flatten(chunk(0))
    results = [np.empty((length, *part.shape[1:]), part.dtype) for part in running]
    for start in range(0, length, size):
        # The devices work on the next chunk while this one is copied back.
        ready, running = running, jax.tree.leaves(chunk(start + size))
        count = min(size, length - start)
        for whole, part in zip(results, jax.device_get(ready)):
            whole[start : start + count] = part[:count]
        done(count)
    return jax.tree.unflatten(structure, results)


def in_threads(
    evaluate: Callable[[slice], list[np.ndarray]], length: int, size: int
) -> list[np.ndarray]:
    """As `gathered`, for NumPy, which leaves other threads free while it computes."""
    results: list[np.ndarray] = []

    def keep(start: int, parts: list[np.ndarray]) -> None:
        if not results:
            results.extend(np.empty((length, *part.shape[1:]), part.dtype) for part in parts)
        for whole, part in zip(results, parts):
            whole[start : start + size] = part

    with contextlib.ExitStack() as stack:
        pool = stack.enter_context(ThreadPoolExecutor(_N_THREADS))
        if length > size:  # The threads of BLAS would compete with these.
            stack.enter_context(threadpoolctl.threadpool_limits(1, "blas"))
        for first in paced(range(0, length, size * _N_THREADS)):
            notices.raise_if_interrupted()
            starts = range(first + size, length, size)[: _N_THREADS - 1]
            others = [
                pool.submit(for_another_thread(evaluate), slice(start, start + size))
                for start in starts
            ]
            keep(first, evaluate(slice(first, first + size)))
            for start, other in zip(starts, others):
                keep(start, other.result())
    return results


@compiled(0, 1, 2)
def _on_mesh(
    function: Callable[..., T], is_x64: bool, mesh: Mesh, chunks: tuple, shared: tuple
) -> T:
    def call(chunks: tuple, shared: tuple) -> T:
        return under_callers_setting(function, is_x64, *chunks, *shared)

    if mesh.size == 1:
        return call(chunks, shared)
    split, whole = PartitionSpec("datasets"), PartitionSpec()
    spread = jax.shard_map(
        call, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
    )
    return spread(chunks, shared)


def _unwrapped(chunk: AnyArray) -> AnyArray:
    """Integers stay integers, unless JAX would wrap them to 32 bits, as it would timestamps."""
    if isinstance(chunk, np.ndarray) and chunk.dtype.kind in "iu" and chunk.size:
        return checks.array("arrays", chunk) if np.abs(chunk).max() >= 2**31 else chunk
    return chunk


def map_chunks(
    function: Callable[..., T],
    *arrays: PyTree,
    shared: Sequence[PyTree] = (),
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> T:
    """`function(*arrays, *shared)`, a chunk of the first axis at a time, gathered as NumPy arrays.

    The last chunk is padded, so there is one compilation.

    Args:
        function: A JAX function that treats the first axis as independent datasets.
        arrays: Its arguments, or pytrees of them, with that first axis. They may be memory-mapped.
        shared: Further arguments that every chunk gets whole.
        chunk_size: Datasets at once on all devices together. The default is 64 MB of input for
            each CPU device, or a sixty-fourth of an accelerator's memory.
        devices: The devices that split each chunk. The default is all local ones.
        progress: Whether to show a bar. The default shows one on a terminal, for long runs.

    >>> import jaxreg, numpy as np
    >>> x, y = np.random.default_rng(0).normal(size=(2, 1000, 20))
    >>> fits = jaxreg.map_chunks(jaxreg.fit, x, y, shared=[np.arange(20) % 2], chunk_size=300)
    >>> fits.slope.shape
    (1000, 2)
    """
    leaves = jax.tree.leaves(arrays)
    if any(map(np.ma.isMaskedArray, jax.tree.leaves([arrays, shared]))):
        raise TypeError("map_chunks cannot keep a mask. Fill it with NaN, or with -1 for codes.")
    lengths = {np.shape(leaf)[:1] for leaf in leaves}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "The arrays must share a first axis of one or more datasets, got shapes "
            f"{[np.shape(leaf) for leaf in leaves]}. Pass what all datasets have in common as "
            "shared=."
        )
    [(length,)], devices = lengths, devices or jax.local_devices()
    if chunk_size is None:
        dataset_bytes = sum(leaf.nbytes for leaf in leaves) // length
        with platforms.tracing_for(platforms.of_device(devices[0])):
            chunk_bytes = platforms.in_memory(16)
        chunk_size = min(length, len(devices) * max(chunk_bytes // max(dataset_bytes, 1), 1))
    chunk_size = checks.count("chunk_size", chunk_size)
    chunk_size += -chunk_size % len(devices)
    with notices.showing(progress), notices.progress_bar(length, "jaxreg", progress) as bar:
        return run_chunks(function, arrays, tuple(shared), chunk_size, devices, bar.update)


@on_own_devices()
def run_chunks(
    function: Callable[..., T],
    arrays: tuple,
    shared: tuple,
    size: int,
    devices: Sequence[jax.Device],
    done: Callable[[int], object] = lambda count: None,
) -> T:
    """`map_chunks` without its checks. `done` is told of each chunk's number of datasets."""
    mesh = Mesh(np.array(devices), ("datasets",))
    target = NamedSharding(mesh, PartitionSpec("datasets")) if mesh.size > 1 else devices[0]

    def launch(datasets: Selection) -> T:
        chunks = jax.device_put(
            jax.tree.map(lambda leaf: _unwrapped(leaf[datasets]), arrays), target
        )
        results = _on_mesh(function, jax.enable_x64.value, mesh, chunks, shared)
        if any(leaf.shape[:1] != (size,) for leaf in jax.tree.leaves(results)):
            raise ValueError(
                "function must keep the first axis of datasets in every array that it returns."
            )
        return results

    return gathered(launch, len(jax.tree.leaves(arrays)[0]), size, fill_last=True, done=done)
