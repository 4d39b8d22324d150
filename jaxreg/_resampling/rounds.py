"""Running a resampling on every dataset. A long one goes in rounds, which Python starts one by one.

XLA cannot be interrupted, so that is where a bar moves and Ctrl-C is heard. A round takes either
some of the datasets, or a portion of their resamples.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import Array

from jaxreg._core import platforms
from jaxreg._core.batching import (
    Operand,
    Operands,
    batch_shape,
    block_of,
    equal_parts,
    take,
    with_trees,
)
from jaxreg._core.settings import is_tracing
from jaxreg._core.types import PyTree, Selection
from jaxreg._runtime import notices
from jaxreg._runtime.chunks import gathered
from jaxreg._runtime.compilation import bind, compiled
from jaxreg._runtime.placement import Placement

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
_ROUND_NANOSECONDS, _ACCELERATION = 3e8, 100
"""Between two looks at the keyboard; and about how many times as fast an accelerator is."""
_ROUNDS_UNWATCHED = 4
"""Work for fewer rounds than this is done at once."""


class Portion(NamedTuple):
    """One of several equal parts of the resamples 0 to B - 1."""

    position: Array | int = 0
    among: int = 1

    def of(self, total: int) -> tuple[Array | int, int]:
        """Its first number and its size. The last portions may run past `total`."""
        size = -(-total // self.among)
        return self.position * size, size


class Task(Protocol[T_co]):
    """One dataset's resampling: a measure of each resample, and the conclusion from them all."""

    def measure(self, portion: Portion) -> PyTree:
        """Counts, or values along a last axis of resamples."""

    def conclude(self, measured: PyTree) -> T_co: ...


class Job(NamedTuple, Generic[T]):
    """A task for every dataset, with how it is shared out. It is fixed while tracing."""

    task: Callable[..., Task[T]]
    """From one dataset's operands."""
    placement: Placement
    at_once: int
    """How many datasets are in memory together."""
    n_resamples: int
    nanoseconds: float
    """Roughly what one resample of one dataset takes on a CPU."""
    is_counting: bool = False
    """Whether the portions' measures are added up, and not joined."""
    fewest: int = 32
    """Resamples in a round, each of which prepares the rows again."""

    def run(self, operands: Operands, progress: bool | None) -> T:
        n_datasets = math.prod(batch_shape(operands))
        speed = _ACCELERATION if platforms.holding(operands).is_accelerator else 1
        in_a_round = _ROUND_NANOSECONDS * speed / self.nanoseconds
        is_short = n_datasets * self.n_resamples < _ROUNDS_UNWATCHED * in_a_round
        with notices.showing(progress):
            if is_short:
                in_blocks = partial(self._on, operands, _whole)
                return self.placement.run(bind(_whole, self), in_blocks, operands)
            if is_tracing() or not _is_gatherable(operands):
                return self._on(operands, _whole)
            total = n_datasets * self.n_resamples
            with notices.progress_bar(total, "Resampling", progress, "resamples") as bar:
                return self._in_rounds(operands, in_a_round, bar.update)

    def _on(self, operands: Operands, step: Callable[..., PyTree], *settings: int) -> PyTree:
        axes = tuple((name, shape) for name, (_, shape) in operands.items())
        return _mapped(self, step, settings, axes, *(tree for tree, _ in operands.values()))

    def _in_rounds(self, operands: Operands, in_a_round: float, done: Callable[[int], None]) -> T:
        shape = batch_shape(operands)
        n_datasets = math.prod(shape)
        most = max(int(in_a_round) // self.n_resamples, self.at_once)
        if n_datasets > most:
            return _by_datasets(operands, most, self._in_rounds, in_a_round, done)
        size = max(int(in_a_round) // n_datasets, self.fewest)
        if (count := self.n_resamples // size) < 2:
            result = jax.block_until_ready(self._on(operands, _whole))
            done(n_datasets * self.n_resamples)
            return result

        def portions() -> Iterator[PyTree]:
            for position in range(count):
                given = {"position": Operand(np.int32(position), ())} | operands
                yield jax.device_get(self._on(given, _portion, count))
                done(n_datasets * ((self.n_resamples + position) // count))

        if self.is_counting:
            measured = sum(portions())
        else:
            measured = jax.tree.map(lambda *parts: np.concatenate(parts, -1), *portions())
        return self._on({"measured": Operand(_as_they_are(measured), shape)} | operands, _concluded)


def _whole(job: Job[T], *operands: PyTree) -> T:
    task = job.task(*operands)
    return task.conclude(task.measure(Portion()))


def _portion(job: Job[T], count: int, position: Array, *operands: PyTree) -> PyTree:
    return job.task(*operands).measure(Portion(position, count))


def _concluded(job: Job[T], measured: PyTree, *operands: PyTree) -> T:
    return job.task(*operands).conclude(measured)


@compiled(0, 1, 2, 3)
def _mapped(
    job: Job[T],
    step: Callable[..., PyTree],
    settings: tuple[int, ...],
    axes: tuple[tuple[str, tuple[int, ...]], ...],
    *trees: PyTree,
) -> PyTree:
    def for_dataset(*operands: PyTree) -> PyTree:
        return step(job, *settings, *operands)

    return job.placement.map_datasets(for_dataset, job.at_once, **with_trees(dict(axes), trees))


def _is_gatherable(operands: Operands) -> bool:
    """Sharded data stay where they are."""
    arrays = (leaf for leaf in jax.tree.leaves(operands) if isinstance(leaf, jax.Array))
    return all(len(array.sharding.device_set) == 1 for array in arrays)


def _as_they_are(arrays: T) -> T:
    """On the device, where float64 stays so even if 64-bit types are off."""
    with jax.enable_x64(True):
        return jax.device_put(arrays)


def _by_datasets(operands: Operands, most: int, run: Callable[..., T], *others: object) -> T:
    """`run` on equal blocks along the first dataset axis that has several."""
    shape = batch_shape(operands)
    axis = next(i for i, length in enumerate(shape) if length > 1)
    _, size = equal_parts(shape[axis], most * shape[axis] // math.prod(shape))

    def launch(datasets: Selection) -> T:
        def cut(leaf: Array, own_axis: int) -> Array:
            with jax.enable_x64(True):
                return leaf[(*[slice(None)] * own_axis, datasets)]

        return take(jax.device_get(run(block_of(operands, axis, size, cut), *others)), (0,) * axis)

    results = gathered(launch, shape[axis], size, fill_last=True)
    return _as_they_are(take(results, (None,) * axis))
