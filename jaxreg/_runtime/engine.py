"""Choosing between evaluating a program with NumPy and compiling it with XLA.

Compiling takes seconds, and most calls take NumPy milliseconds. There is one rule: a program is
compiled when the time spent on it, with what this call has to do, exceeds the time to compile it.
What it has to do is measured, by the pace of its first chunks. So a call goes one of three ways:

- NumPy evaluates each of its programs, such as the fit and then the statistics.
- XLA runs one that has met the rule, in chunks of fixed sizes that serve any number of datasets.
- XLA runs the whole call, compiled for its exact shapes. This is the fastest way. It is for shapes
  that meet the rule again, and for what only XLA can do.

`run` returns JAX arrays, and works under any transformation. `run_to_host` takes only the first two
ways, between NumPy arrays. `run_either` is for a call that has parts and a whole of its own.
"""

import contextlib
import dataclasses
import functools
import math
import time
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from functools import partial
from typing import TypeVar, get_args

import jax
import numpy as np

from jaxreg._core import checks, platforms
from jaxreg._core.batching import (
    Operand,
    Operands,
    batch_shape,
    vectorize,
    with_trees,
)
from jaxreg._core.choices import Engine
from jaxreg._core.precision import needs_float64
from jaxreg._core.settings import is_tracing, set_to
from jaxreg._core.types import PyTree
from jaxreg._runtime.compilation import signature, store
from jaxreg._runtime.evaluator import pacing
from jaxreg._runtime.traces import Batch, Run, Trace

T = TypeVar("T")

ENGINES = get_args(Engine)
_engine: ContextVar[str] = ContextVar("engine", default="auto")

_COMPILING_OVER_TRACING, _LEAST_COMPILING = 15, 0.15
"""The time that a trace took tells of the program's length, and of this machine's speed."""
_SMALL_DATA = 2**20
"""Values. With more than these on an accelerator already, a call is run there."""
_REMEMBERED_SHAPES = 4096


def engine(name: Engine) -> contextlib.AbstractContextManager[None]:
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


def must_compile() -> bool:
    return _engine.get() == "xla"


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


@dataclasses.dataclass
class _Account:
    """What the parts of one call have cost, in seconds."""

    running: float = 0.0
    compiling: float = 0.0
    """What compiling them all would take."""
    has_compiled: bool = False


_account: ContextVar[_Account | None] = ContextVar("account", default=None)


def _seconds_to_compile(trace: Trace) -> float:
    return max(trace.seconds_to_trace * _COMPILING_OVER_TRACING, _LEAST_COMPILING)


def _allowance(batch: Batch) -> float:
    """The seconds that NumPy may take for this batch before compiling would have paid."""
    trace = batch.trace
    if _engine.get() == "xla":
        return 0
    if trace.program is None:
        _warn_of_compiling(trace.refused)
        return 0
    if _engine.get() == "numpy":
        return math.inf
    if store.holds(batch.xla_key):
        return 0
    left = _seconds_to_compile(trace) - trace.seconds_evaluated
    is_known_to_exceed = batch.size >= trace.latest.size and trace.latest.seconds >= left
    return 0 if is_known_to_exceed else left


def _with_numpy(batch: Batch, allowance: float, account: _Account) -> PyTree:
    stopwatch = pacing.Stopwatch(allowance, xla_would_sort=batch.platform != platforms.NUMPY)
    start = stopwatch.now()
    with set_to(pacing.running, stopwatch):
        result = batch.with_numpy()
    seconds = max(stopwatch.now() - start, 0)
    batch.trace.latest = Run(batch.size, seconds)
    batch.trace.seconds_evaluated += seconds
    account.running += seconds
    return result


def _with_xla(batch: Batch, account: _Account) -> PyTree:
    was_compiled, start = store.holds(batch.xla_key), time.perf_counter()
    result = batch.with_xla()
    if was_compiled:
        account.running += time.perf_counter() - start
    else:  # The time so far has paid for this compilation, and pays for no other.
        batch.trace.seconds_evaluated, account.has_compiled = 0.0, True
    return result


def run_to_host(statistic: Callable[..., T], **operands: Operand) -> T:
    """Call `statistic`, a function of one dataset, on every dataset, in bounded memory.

    It is traced once for each `statistic` that compares equal, so do not pass a closure.
    """
    batch, account = Batch(statistic, operands), _account.get() or _Account()
    account.compiling += _seconds_to_compile(batch.trace)
    if is_on_host(operands) and (allowance := _allowance(batch)) > 0:
        with contextlib.suppress(pacing.TooSlowError):
            return _with_numpy(batch, allowance, account)
    if batch.platform == platforms.NUMPY:  # XLA has another program for the same work.
        raise pacing.TooSlowError
    return _with_xla(batch, account)


def _key(name: Hashable, operands: Operands) -> Hashable:
    """It tells calls of other shapes apart."""
    trees = [tree for tree, _ in operands.values()]
    return name, *(axes for _, axes in operands.values()), signature(trees)


def run_either(
    name: Hashable, operands: Operands, in_parts: Callable[[], T], whole: Callable[[], T]
) -> T:
    """By `in_parts`, through `run_to_host`, until these shapes have paid for compiling `whole`."""
    if not is_on_host(operands) or 0 in batch_shape(operands):
        return whole()
    key, may_compile = _key(name, operands), _engine.get() != "numpy"
    if may_compile and (store.holds(key) or _cost_so_far.get(key, 0) >= 1):
        return whole()
    account = _Account()
    try:
        with set_to(_account, account):
            result = in_parts()
    except pacing.TooSlowError:
        _remember(key, 1.0)
        return whole()
    if may_compile:
        before = 0.0 if account.has_compiled else _cost_so_far.get(key, 0.0)
        _remember(key, before + account.running / account.compiling)
    return jax.device_put(result)


def _remember(key: Hashable, share: float) -> None:
    _cost_so_far[key] = share
    _cost_so_far.move_to_end(key)
    if len(_cost_so_far) > _REMEMBERED_SHAPES:
        _cost_so_far.popitem(last=False)


def as_one_program(name: Hashable, operands: Operands, function: Callable[[Operands], T]) -> T:
    """A `whole` for `run_either`. If its code is dropped, these shapes must pay for it again."""
    key, axes = _key(name, operands), {each: given.shape for each, given in operands.items()}
    _cost_so_far.pop(key, None)
    trees = [tree for tree, _ in operands.values()]
    return store.call(key, lambda *trees: function(with_trees(axes, trees)), *trees)


def run(statistic: Callable[..., T], **operands: Operand) -> T:
    """As `run_to_host`, but it returns JAX arrays, and may be transformed."""

    def whole() -> T:
        return as_one_program(statistic, operands, lambda given: vectorize(statistic, **given))

    return run_either(statistic, operands, partial(run_to_host, statistic, **operands), whole)
