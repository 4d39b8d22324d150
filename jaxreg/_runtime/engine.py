"""Choosing between evaluating a program with NumPy and compiling it with XLA.

Compiling takes seconds, and most calls take NumPy milliseconds. There is one rule: a program is
compiled when the time spent on it, with what this call has to do, exceeds the time to compile it.
So a call goes one of three ways:

- NumPy evaluates each of its programs, such as the fit and then the statistics.
- XLA runs one that has met the rule, in chunks of fixed sizes that serve any number of datasets.
- XLA runs the whole call, compiled for its exact shapes. This is the fastest way. It is for shapes
  that meet the rule again, and for what only XLA can do.
"""

import contextlib
import functools
import math
import time
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxreg._core import checks, platforms
from jaxreg._core.batching import (
    Operand,
    Operands,
    batch_shape,
    operand,
    take,
    vectorize,
    with_trees,
)
from jaxreg._core.precision import needs_float64
from jaxreg._core.settings import is_tracing, set_to
from jaxreg._core.types import PyTree
from jaxreg._runtime import keys
from jaxreg._runtime.alignment import aligned, has_large, restored
from jaxreg._runtime.compilation import bind, signature, store
from jaxreg._runtime.padding import padded_length
from jaxreg._runtime.shortcuts import Reader, Stages, n_rows_of, read_whole
from jaxreg._runtime.traces import Batch, Run

T = TypeVar("T")

ENGINES = ("auto", "numpy", "xla")
_engine: ContextVar[str] = ContextVar("engine", default="auto")

# Measured on the machine of docs/performance.md. Only their ratios matter much.
_SECONDS_PER_CALL, _SECONDS_PER_VALUE = 0.8e-6, 0.7e-9
"""They foretell a program's first run at a size. After that its measured time serves."""
_COMPILING_OVER_TRACING, _LEAST_COMPILING = 15, 0.15
"""The time that a trace took tells of the program's length, and of this machine's speed."""
_SECONDS_FOR_XLA_TO_SORT = 60e-9
"""For each value. It is the one thing at which NumPy is faster, by about ten times."""
_SMALL_DATA = 2**20
"""Values. With more than these on an accelerator already, a call is run there."""
_REMEMBERED_SHAPES = 4096
_OUTCOMES_FOR_A_TURN = 32
"""Designs with this many outcomes each take turns, so that none is copied for its outcomes."""


def engine(name: str) -> contextlib.AbstractContextManager[None]:
    """Choose how statistics are computed inside a `with` block.

    "numpy" evaluates them without compiling, which gives the first answer soonest. "xla" compiles
    them, which makes repeated and large calls fastest. "auto", the default, starts with NumPy and
    compiles once that pays. The results are the same up to rounding.

    XLA always runs what NumPy cannot: calls under `jit`, `vmap` or `grad`, on sharded arrays or on
    an accelerator that was named, long resamplings, `map_chunks` and a screen's tiles.

    Args:
        name: "auto", "numpy" or "xla".

    >>> import jaxreg
    >>> with jaxreg.engine("numpy"):
    ...     print(f"{jaxreg.distributions.t_sf(2.0, 10):.5f}")
    0.03669
    """
    return set_to(_engine, checks.option("engine", name, ENGINES))


def for_one_use() -> contextlib.AbstractContextManager[None]:
    """For work that repeats a few times and then ends, so that "auto" would compile it in vain."""
    return set_to(_engine, "numpy" if _engine.get() == "auto" else _engine.get())


def is_on_host(tree: PyTree) -> bool:
    """Whether NumPy could compute on these arrays in place of JAX. It has no random keys."""
    if is_tracing() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return False
    if not jax.sharding.get_abstract_mesh().empty:
        return False
    if platforms.current().is_accelerator and not _may_stay_off_the_accelerator(tree):
        return False
    device = platforms.default_device()
    return all(
        leaf.sharding.device_set == {device} and isinstance(leaf.dtype, np.dtype)
        for leaf in jax.tree.leaves(tree)
        if isinstance(leaf, jax.Array)
    )


def _may_stay_off_the_accelerator(tree: PyTree) -> bool:
    """Data on the host may, until compiling pays, unless the caller has asked for the device.

    A small array that was never committed to it, such as an earlier result, is fetched back.
    """
    on_device = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    guards_fetching = jax.config.jax_transfer_guard_device_to_host not in (None, "allow")  # type: ignore[attr-defined]
    if any(array.committed or guards_fetching for array in on_device):
        return False
    if not platforms.current().has_float64 and needs_float64(tree):
        return False  # The call is refused, whatever its size.
    if _engine.get() != "auto":
        return _engine.get() == "numpy"
    return sum(array.size for array in on_device) <= _SMALL_DATA


class _Cost(NamedTuple):
    """In seconds. Compiling includes XLA's slow sorts, and is endless if they cost more."""

    evaluating: float
    compiling: float

    @staticmethod
    def of(batch: Batch) -> "_Cost":
        trace, work = batch.trace, batch.work.over(batch.size)
        foretold = work.calls * _SECONDS_PER_CALL + work.dataset_values * _SECONDS_PER_VALUE
        evaluating = trace.latest.seconds if trace.latest.size == batch.size else foretold
        sorting = work.sorted_values * _SECONDS_FOR_XLA_TO_SORT
        # A program for NumPy alone sorts even where XLA's would count.
        if sorting > foretold and batch.platform != platforms.NUMPY:
            return _Cost(evaluating, math.inf)
        compiling = max(trace.seconds_to_trace * _COMPILING_OVER_TRACING, _LEAST_COMPILING)
        return _Cost(evaluating, compiling + sorting)


@functools.cache  # So it warns once for each operation.
def _warn_of_compiling(operation: str) -> None:
    warnings.warn(
        f"jaxreg cannot evaluate {operation} with NumPy under JAX {jax.__version__}, so calls that "
        "use it are compiled. Their results are the same, but a first call takes seconds longer. "
        "Unless it comes from a statistic of your own, a newer jaxreg or an older JAX avoids that.",
        RuntimeWarning,
        stacklevel=2,
    )


_cost_so_far: OrderedDict[Hashable, float] = OrderedDict()
"""For recent calls, the share of a compilation's time that their exact shapes have cost so far."""


class _Call:
    """One call, which keeps account of what its exact shapes have cost."""

    def __init__(self, functions: Hashable, operands: Operands, is_on_host: bool) -> None:
        self.trees = [tree for tree, _ in operands.values()]
        self._axes = {name: axes for name, (_, axes) in operands.items()}
        self.key = functions, *self._axes.values(), signature(self.trees), is_on_host
        self.is_on_host = is_on_host
        self._seconds = self._compiling = 0.0

    @property
    def is_worth_compiling(self) -> bool:
        """Whether these shapes have come often enough for a program of their own."""
        return _engine.get() != "numpy" and (
            store.holds(self.key) or _cost_so_far.get(self.key, 0) >= 1
        )

    def whole(self, function: Callable[[Operands], T]) -> T:
        axes = self._axes
        _cost_so_far.pop(self.key, None)

        def program(*trees: PyTree) -> T:
            return function(with_trees(axes, restored(trees)))

        if not (self.is_on_host and has_large(self.trees)):
            return store.call(self.key, program, *self.trees)
        # The program reads the caller's memory, so it must end before the caller can change that.
        return jax.block_until_ready(store.call(self.key, program, *aligned(self.trees)))

    def prefers_numpy(self, batch: Batch) -> bool:
        if not self.is_on_host or _engine.get() == "xla":
            return False
        if batch.trace.program is None:
            _warn_of_compiling(batch.trace.refused)
            return False
        if _engine.get() == "numpy":
            return True
        cost = _Cost.of(batch)
        compiling_pays = batch.trace.seconds_evaluated + cost.evaluating >= cost.compiling
        return not (compiling_pays or store.holds(batch.xla_key))

    def in_chunks(self, batch: Batch) -> PyTree:
        trace, start = batch.trace, time.perf_counter()
        self._compiling += _Cost.of(batch).compiling
        if self.prefers_numpy(batch):
            result = batch.with_numpy()
            trace.latest = Run(batch.size, time.perf_counter() - start)
            trace.seconds_evaluated += trace.latest.seconds
            self._seconds += trace.latest.seconds
        elif store.holds(batch.xla_key):
            result = batch.with_xla()
            self._seconds += time.perf_counter() - start
        else:  # The time so far has paid for this compilation, and pays for no other.
            result = batch.with_xla()
            trace.seconds_evaluated = 0.0
            _cost_so_far.pop(self.key, None)
        return result

    def read(self, function: Callable[..., PyTree], rows: Operands) -> PyTree:
        is_real = Operand(np.ones(n_rows := n_rows_of(rows), bool), ())
        operands, shape = [is_real, *rows.values()], batch_shape(rows)
        return self.in_chunks(Batch(function, operands, shape, padded_length(n_rows)))

    def read_outcomes(self, way: Callable[..., PyTree], design: Operand, y: Operand) -> PyTree:
        """The design was read from rows that were padded, so y is padded too."""
        shape, length = batch_shape({"design": design, "y": y}), padded_length(y.tree.shape[-1])
        return self.in_chunks(Batch(way, [design, y], shape, length, n_whole=1))

    def read_in_stages(self, stages: Stages, rows: Operands) -> tuple[PyTree, PyTree, np.ndarray]:
        design_rows, (y, y_axes) = rows | {"y": operand(None)}, rows["y"]
        shared = self.read(stages.design, design_rows)
        shape, axes, length = batch_shape(rows), batch_shape(design_rows), y.shape[-1]
        (_, design), outcomes = shared, partial(self.read_outcomes, stages.ways[0])
        if math.prod(axes) == 1 or axes[-1] > 1 or shape[-1] < _OUTCOMES_FOR_A_TURN:
            return shared, *outcomes(Operand(design, axes), Operand(y, y_axes))
        y, turns = np.broadcast_to(y, (*shape, length)), []
        for index in np.ndindex(shape[:-1]):
            own = tuple(min(i, n - 1) for i, n in zip((*index, 0)[-len(axes) :], axes))
            turns.append(outcomes(Operand(take(design, own), ()), operand(y[index], 1)))
        return shared, *jax.tree.map(lambda *a: np.stack(a).reshape(shape + a[0].shape[1:]), *turns)

    def close(self) -> None:
        if _engine.get() != "numpy":
            self.note_share(self._seconds / self._compiling)

    def note_share(self, share: float) -> None:
        _cost_so_far[self.key] = _cost_so_far.pop(self.key, 0.0) + share
        if len(_cost_so_far) > _REMEMBERED_SHAPES:
            _cost_so_far.popitem(last=False)


def run(statistic: Callable[..., T], **operands: Operand) -> T:
    """Call `statistic`, a function of one dataset, on every dataset. It returns JAX arrays.

    It is traced once for each `statistic` that compares equal, so do not pass a closure.
    """
    call = _Call(statistic, operands, is_on_host(operands))
    if call.is_worth_compiling or not call.is_on_host or 0 in (shape := batch_shape(operands)):
        return call.whole(lambda operands: vectorize(statistic, **operands))
    batch = Batch(statistic, list(operands.values()), shape)
    if not shape and not call.prefers_numpy(batch):  # A chunk would be the same program again.
        batch.trace.seconds_evaluated = 0.0
        return call.whole(lambda operands: vectorize(statistic, **operands))
    result = call.in_chunks(batch)
    call.close()
    return jax.device_put(result)


def run_either(statistic: Callable[..., T], compiled: Callable[[], T], operands: Operands) -> T:
    """As `run`, for work that XLA must take in blocks of its own, as `compiled` does.

    So `statistic` is traced for NumPy alone. Its operands may hold random keys.
    """
    given = {name: Operand(keys.as_words(tree), axes) for name, (tree, axes) in operands.items()}
    if _engine.get() == "xla" or not is_on_host(given) or 0 in (shape := batch_shape(given)):
        return compiled()
    if (call := _Call(statistic, given, True)).is_worth_compiling:
        return compiled()
    with platforms.tracing_for(platforms.NUMPY):
        batch = Batch(bind(keys.with_keys, statistic), list(given.values()), shape)
    if not call.prefers_numpy(batch):
        call.note_share(1.0)
        return compiled()
    result = call.in_chunks(batch)
    call.close()
    return jax.device_put(result)


def run_on_rows(
    reader: Reader, statistic: Callable[..., T], rows: Operands, **operands: Operand
) -> T:
    """`statistic(what was read from the rows, *operands)` for every dataset, as in `run`.

    Only `reader` sees the rows, so only it is traced again for more of them.
    """
    every, names, row_shape = rows | operands, list(rows), batch_shape(rows)
    call = _Call((reader, statistic), every, is_on_host(every))

    def whole(every: Operands) -> T:
        read = read_whole(reader, {name: every.pop(name) for name in names})
        return vectorize(statistic, read=Operand(read, row_shape), **every)

    if call.is_worth_compiling or not call.is_on_host or 0 in (shape := batch_shape(every)):
        return call.whole(whole)
    read = Operand(call.read(reader.general, rows), row_shape)
    result = call.in_chunks(Batch(statistic, [read, *operands.values()], shape))
    call.close()
    return jax.device_put(result)


def read_to_host(reader: Reader, rows: Operands) -> PyTree:
    """What is read from the rows of every dataset, as NumPy arrays."""
    call = _Call((reader, "to host"), rows, is_on_host(rows))
    if call.is_on_host and call.is_worth_compiling:
        return jax.device_get(call.whole(lambda rows: read_whole(reader, rows)))
    read = call.read(reader.general, rows)
    call.close()
    return read


def read_in_stages(stages: Stages, rows: Operands) -> tuple[PyTree, PyTree, np.ndarray]:
    """The same for each design; and by the first way for each outcome, with whether that holds."""
    call = _Call(stages, rows, is_on_host(rows))
    return call.read_in_stages(stages, rows)


def read_outcomes(
    way: Callable[..., PyTree], design: PyTree, y: np.ndarray
) -> tuple[PyTree, np.ndarray]:
    """By a later way, for outcomes of one design that `read_in_stages` gave."""
    operands = {"design": Operand(design, ()), "y": operand(y, 1)}
    call = _Call(way, operands, is_on_host(operands))
    return call.read_outcomes(way, *operands.values())


def run_to_host(statistic: Callable[..., T], **operands: Operand) -> T:
    """As `run`, from NumPy arrays to NumPy arrays, and in bounded memory on any device."""
    call = _Call((statistic, "in chunks"), operands, is_on_host(operands))
    return call.in_chunks(Batch(statistic, list(operands.values()), batch_shape(operands)))
