"""Heavy work in blocks of bounded memory, spread over devices with `shard_map`."""

import functools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxreg._core import checks, loops, platforms
from jaxreg._core.batching import (
    Operand,
    Operands,
    automatically_sharded,
    batch_shape,
    dataset_at,
    equal_parts,
    take,
    vectorize,
)
from jaxreg._core.types import PyTree
from jaxreg._runtime import keys
from jaxreg._runtime.compilation import F, bind, compiled, split_settings, with_settings
from jaxreg._runtime.engine import must_compile, run_either, run_to_host

T = TypeVar("T")
Devices = Sequence[jax.Device] | None
_AXIS = "work"


class Placement(NamedTuple):
    """Where work runs. It is fixed while tracing."""

    steps: Mesh | None = None
    """The devices that share the tiles or resamples of each dataset."""
    datasets: NamedSharding | None = None
    """How the first dataset axis is sharded."""

    @staticmethod
    def of(devices: Devices, **operands: Operand) -> "Placement":
        if devices is not None:
            if isinstance(devices, str) or not all(isinstance(d, jax.Device) for d in devices):
                raise TypeError(f"devices must be a list such as jax.devices(), got {devices!r}.")
            return Placement(steps=Mesh(np.array(devices), (_AXIS,)) if devices else None)
        shape = batch_shape(operands)
        for tree, axes in operands.values():
            if axes and len(axes) == len(shape) and not checks.is_traced(tree):
                sharding = getattr(tree, "sharding", None)
                if not isinstance(sharding, NamedSharding) or sharding.mesh.explicit_axes:
                    continue
                if sharding.spec and sharding.spec[0]:
                    first = PartitionSpec(sharding.spec[0])
                    return Placement(datasets=NamedSharding(sharding.mesh, first))
        return Placement()

    @property
    def n_devices(self) -> int:
        """How many share the steps."""
        return 1 if self.steps is None else self.steps.size

    def run(self, statistic: Callable[..., T], with_xla: Callable[[], T], operands: Operands) -> T:
        """For work that XLA takes in blocks of its own. Its operands may hold random keys.

        NumPy may evaluate `statistic` in place of that, unless the work is for several devices.
        """
        if self != Placement() or must_compile():
            return with_xla()
        given = {
            name: Operand(keys.as_words(tree), axes) for name, (tree, axes) in operands.items()
        }

        def with_numpy() -> T:
            with platforms.tracing_for(platforms.NUMPY):
                return run_to_host(bind(keys.with_keys, statistic), **given)

        return run_either(statistic, given, with_numpy, with_xla)

    def map_datasets(self, function: Callable[..., T], block: int, **operands: Operand) -> T:
        """As `vectorize`, with at most `block` datasets in memory at once on each device."""

        def in_blocks(shapes: list[tuple[int, ...]], *trees: PyTree) -> T:
            return _in_blocks(function, block, dict(zip(operands, map(Operand, trees, shapes))))

        if self.datasets is None:
            shapes = [given.shape for given in operands.values()]
            return automatically_sharded(partial(in_blocks, shapes), operands)
        shape, spec = batch_shape(operands), self.datasets.spec
        split = [len(axes) == len(shape) and axes[0] == shape[0] for _, axes in operands.values()]

        def local(*trees: PyTree) -> T:
            shapes = [
                jax.tree.leaves(tree)[0].shape[: len(given.shape)] if cut else given.shape
                for tree, given, cut in zip(trees, operands.values(), split)
            ]
            return in_blocks(shapes, *trees)

        in_specs = tuple(spec if cut else PartitionSpec() for cut in split)
        mapped = jax.shard_map(
            local, mesh=self.datasets.mesh, in_specs=in_specs, out_specs=spec, check_vma=False
        )
        return mapped(*(given.tree for given in operands.values()))

    def stack_steps(self, function: Callable[[Array], T], count: int) -> T:
        """function(0), ..., function(count - 1) along a new first axis, one at a time a device."""
        results = self._shared(lambda steps: lax.map(function, steps), count, PartitionSpec(_AXIS))
        return take(results, slice(count))

    def sum_steps(self, function: Callable[[Array], T], count: int, needed: Array) -> T:
        """The sum of function(i) over i < needed, where needed <= count."""

        def local(steps: Array) -> T:
            def add(total: T, step: Array) -> tuple[T, None]:
                def more() -> T:
                    return jax.tree.map(jnp.add, total, function(step))

                return loops.cond(step < needed, more, lambda: total), None

            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, steps[0]))
            total, _ = loops.scan(add, zeros, steps)
            return total if self.steps is None else lax.psum(total, _AXIS)

        if count == 1 and self.steps is None:
            return function(jnp.int32(0))
        return self._shared(local, count, PartitionSpec())

    def _shared(self, local: Callable[[Array], T], count: int, out: PartitionSpec) -> T:
        if self.steps is None:
            return local(jnp.arange(count, dtype=jnp.int32))
        steps = jnp.arange(count + -count % self.steps.size, dtype=jnp.int32)
        split = PartitionSpec(_AXIS)
        return jax.shard_map(
            local, mesh=self.steps, in_specs=split, out_specs=out, check_vma=False
        )(steps)


def _in_blocks(function: Callable[..., T], block: int, operands: Operands) -> T:
    shape = batch_shape(operands)
    size = math.prod(shape)
    if platforms.current() == platforms.NUMPY:  # The evaluator takes the turns side by side.
        block = 1
    if size == 0 or not shape or 1 < size <= block:
        return vectorize(function, **operands)
    n_blocks, block = equal_parts(size, block)

    def for_dataset(index: Array) -> T:
        return function(*dataset_at(operands, index))

    # The last block repeats the last dataset, which spares a second compilation.
    indices = jnp.minimum(jnp.arange(n_blocks * block, dtype=jnp.int32), size - 1)
    results = lax.map(for_dataset, indices, batch_size=block if block > 1 else None)
    return jax.tree.map(lambda leaf: leaf[:size].reshape(shape + leaf.shape[1:]), results)


def on_either_engine(*static: int) -> Callable[[F], F]:
    """As `compiled`, but NumPy evaluates small work. A `Placement` in the settings may object."""

    def decorate(function: F) -> F:
        with_xla = compiled(*static)(function)

        @functools.wraps(function)
        def call(*arguments: PyTree) -> PyTree:
            settings, arrays = split_settings(static, arguments)
            placement = next((s for _, s in settings if isinstance(s, Placement)), Placement())
            whole, given = bind(with_settings, function, settings), {"all": Operand(arrays, ())}
            return placement.run(whole, partial(with_xla, *arguments), given)

        return cast(F, call)

    return decorate


def either(condition: Array, when_true: Callable[[], T], when_false: Callable[[], T]) -> T:
    """`lax.cond`, compiling only the branch that is needed if the condition is already known."""
    if checks.is_traced(condition):
        return loops.cond(condition, when_true, when_false)
    return when_true() if condition else when_false()


def common_mask(mask: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """A row mask reduced to the dataset axes `shape`, and whether nothing was lost by that."""
    extra = mask.ndim - 1 - len(shape)
    axes = tuple(i for i, length in enumerate((1,) * extra + shape) if length == 1)
    common = mask.any(axes, keepdims=True)
    # A dataset with no rows at all has no result either way.
    agrees = (mask == common).all(-1) | ~mask.any(-1)
    return common.reshape(common.shape[max(extra, 0) :]), agrees.all()
