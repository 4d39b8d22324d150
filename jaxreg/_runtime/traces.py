"""A function of one dataset, traced once and then run on any number of datasets in chunks."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxreg._core import platforms
from jaxreg._core.batching import Operand, Operands, batch_shape
from jaxreg._core.precision import needs_float64, under_callers_setting
from jaxreg._core.settings import numpy_promotion, without_garbage_collection
from jaxreg._core.types import AnyArray, PyTree, Selection
from jaxreg._runtime.chunks import gathered, in_threads
from jaxreg._runtime.compilation import store
from jaxreg._runtime.elementwise import as_single_operations
from jaxreg._runtime.evaluator.primitives import UnsupportedError
from jaxreg._runtime.evaluator.program import Program, arithmetic, at_once
from jaxreg._runtime.evaluator.translation import translate
from jaxreg._runtime.padding import bucket

_XLA_MIDDLE_VALUES, _XLA_GROWTH = 2**15, 32
"""Those in the widest array of XLA's middle chunk on a CPU. Its largest has so many times more."""
_FEWEST_ON_AN_ACCELERATOR = 32
_UNKNOWN_WIDTH = 2**13
"""A program that could not be measured may be heavy, so it gets small chunks."""


class Padded(Operand):
    """An operand whose rows are filled out with zeros, so that other lengths share its program."""

    length: int

    @staticmethod
    def to(length: int, given: Operand) -> "Padded":
        padded = Padded(*given)
        padded.length = length
        return padded


class Run(NamedTuple):
    """One evaluation of a program."""

    size: int
    """Its number of datasets."""
    seconds: float


class Trace:
    """The program of one dataset. `program` is None if NumPy cannot evaluate it."""

    def __init__(self, function: Callable[..., PyTree], arguments: Sequence[PyTree]) -> None:
        self.program: Program | None = None
        self.refused = ""
        """The operation for which there is no program."""
        self.seconds_evaluated = 0.0
        """Since it was last compiled."""
        self.latest = Run(0, 0.0)
        start = time.perf_counter()
        with without_garbage_collection(), numpy_promotion():
            # The switch is inside, so that 64-bit codes keep their type in a float32 program.
            in_precision = partial(under_callers_setting, function, needs_float64(arguments))
            with as_single_operations():
                self.jaxpr, results = jax.make_jaxpr(in_precision, return_shape=True)(*arguments)
            try:
                self.program = translate(self.jaxpr)
            except UnsupportedError as error:
                self.refused = error.operation
        self.seconds_to_trace = time.perf_counter() - start
        self.structure = jax.tree.structure(results)


@functools.lru_cache(maxsize=256)
def _trace(
    function: Callable[..., PyTree],
    structure: jax.tree_util.PyTreeDef,
    types: tuple,
    is_x64: bool,
    platform: platforms.Platform,
) -> Trace:
    """`is_x64` is JAX's setting, on which the trace depends."""
    leaves = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]
    with platforms.tracing_for(platform):
        return Trace(function, jax.tree.unflatten(structure, leaves))


class _Argument(NamedTuple):
    """An array on the host, as it is cut into chunks."""

    values: np.ndarray
    """With its own dataset axes made one."""
    sources: np.ndarray | None
    """Each dataset's position in `values`, if only some datasets share."""
    shape: tuple[int, ...]
    """For one dataset, with any padding."""

    @property
    def differs(self) -> bool:
        return len(self.values) > 1

    def chunk(self, datasets: Selection) -> np.ndarray:
        """These datasets' values along a first axis, which has length 1 if they all share."""
        values = self.values
        if self.differs:
            values = values[datasets if self.sources is None else self.sources[datasets]]
        if values.shape[1:] == self.shape:
            return values
        padded = np.zeros((len(values), *self.shape), values.dtype)
        padded[:, : values.shape[1]] = values
        return padded


class Batch:
    """A function of one dataset, with its operands for many."""

    def __init__(self, function: Callable[..., PyTree], named: Operands) -> None:
        shape, operands = batch_shape(named), list(named.values())
        self._shape, self.size = shape, math.prod(shape)
        self._arguments: list[_Argument] = []
        types, is_x64 = [], needs_float64([tree for tree, _ in operands])
        for given in operands:
            tree, axes = given
            count, sources = math.prod(axes), None
            if 1 < count < self.size:
                sources = np.broadcast_to(np.arange(count).reshape(axes), shape).ravel()
            for leaf in jax.tree.leaves(tree):
                kind = jax.typeof(leaf)
                core = kind.shape[len(axes) :]
                is_narrowed = kind.dtype == np.float64 and not is_x64  # It is one of Python's.
                dtype = np.dtype(np.float32) if is_narrowed else kind.dtype
                with np.errstate(over="ignore"):
                    values = np.asarray(leaf).astype(dtype, copy=False).reshape(count, *core)
                padded = (given.length, *core[1:]) if isinstance(given, Padded) else core
                self._arguments.append(_Argument(values, sources, padded))
                types.append((padded, dtype, kind.weak_type))
        structure = jax.tree.structure([tree for tree, _ in operands])
        self.platform = platforms.current()
        self._traced_for = partial(_trace, function, structure, tuple(types), jax.enable_x64.value)
        self.trace = self._traced_for(platforms.NUMPY)
        """What NumPy would run, on the host. It has none of the detours that steer XLA."""
        self._differ = tuple(argument.differs for argument in self._arguments)
        program = self.trace.program
        self.widest = _UNKNOWN_WIDTH if program is None else program.widest(self._differ)
        """The most values that an array holds for each dataset."""

    @property
    def _xla_chunk(self) -> int:
        """One of a few sizes, so that many numbers of datasets share a compilation.

        A CPU has three. An accelerator's largest is so large that it needs steps up to it.
        """
        if self.size == 1:
            return 1
        if self.platform.is_accelerator:  # It is limited by its memory, and a CPU by its cache.
            largest = _power_of_two(platforms.in_memory(512) // max(self.widest, 2**10))
            return min(bucket(self.size, _FEWEST_ON_AN_ACCELERATOR, 4), largest)
        middle = _power_of_two(_XLA_MIDDLE_VALUES // max(self.widest, 8))
        return middle if self.size <= 8 * middle else middle * _XLA_GROWTH

    @property
    def xla_key(self) -> tuple:
        """Names the compiled program that `with_xla` uses."""
        return self.trace, self.platform, self._differ, self._xla_chunk, jax.default_device.value

    def with_numpy(self) -> PyTree:
        program = self.trace.program
        assert program is not None

        def evaluate(datasets: Selection) -> list[np.ndarray]:
            chunks = (_datasets_last(argument.chunk(datasets)) for argument in self._arguments)
            with arithmetic():
                results = program(*chunks)
            return [result.transpose(-1, *range(result.ndim - 1)) for result in results]

        return self._shaped(in_threads(evaluate, self.size, at_once(self.widest)))

    def with_xla(self) -> PyTree:
        size, key = self._xla_chunk, self.xla_key
        in_axes = [0 if differs else None for differs in self._differ]
        of_one = jaxpr_as_fun(self._traced_for(self.platform).jaxpr)
        mapped = jax.vmap(of_one, tuple(in_axes), axis_size=size)

        def launch(datasets: Selection) -> list[jax.Array]:
            chunks = (
                argument.chunk(datasets) if argument.differs else argument.chunk(datasets)[0]
                for argument in self._arguments
            )
            return store.call(key, mapped, *chunks)

        return self._shaped(gathered(launch, self.size, size, fill_last=True))

    def _shaped(self, results: Sequence[AnyArray]) -> PyTree:
        leaves = [result.reshape(self._shape + result.shape[1:]) for result in results]
        return jax.tree.unflatten(self.trace.structure, leaves)


def _power_of_two(most: int) -> int:
    """The largest up to this, and at least 1."""
    return 1 << (most | 1).bit_length() - 1


def _datasets_last(chunk: np.ndarray) -> np.ndarray:
    """NumPy's inner loop follows the memory, so the longest axis should run along it."""
    moved = chunk.transpose(*range(1, chunk.ndim), 0)
    return np.ascontiguousarray(moved) if len(chunk) >= max(chunk.shape) else moved
