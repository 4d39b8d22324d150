"""A flat list of NumPy operations: running it, alone or inside a loop or a branch."""

import functools
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from jaxreg._runtime.evaluator.pacing import Stopwatch, paced, running
from jaxreg._runtime.evaluator.primitives import Operation, aligned

_CACHED_VALUES, _MOST_VALUES = 2**18, 2**21
_FEWEST_DATASETS, _MOST_DATASETS = 2**8, 2**13


def at_once(widest: int) -> int:
    """How many datasets to take together, if an array holds up to this many values for each.

    It should stay in the cache. But most arrays are far narrower, and for too few datasets an
    operation on those takes no longer than the call into NumPy does.
    """
    in_cache, in_memory = (values // max(widest, 1) for values in (_CACHED_VALUES, _MOST_VALUES))
    return max(min(max(in_cache, _FEWEST_DATASETS), in_memory, _MOST_DATASETS), 1)


Widest = Callable[[tuple[bool, ...]], int]
"""The most values that one array holds for each dataset, given which arguments differ by it."""


class Step(NamedTuple):
    """An operation on numbered slots. It returns a list if `outputs` is a tuple."""

    operation: Operation
    inputs: tuple[int, ...]
    outputs: int | tuple[int, ...]
    widest: Widest

    @property
    def written(self) -> tuple[int, ...]:
        return self.outputs if isinstance(self.outputs, tuple) else (self.outputs,)


def flushed(operation: Operation, arguments: Sequence[np.ndarray]) -> Any:
    """The result with subnormal numbers as zero, which is what XLA makes of them."""

    def flush(value: np.ndarray) -> np.ndarray:
        if value.dtype.kind != "f":
            return value
        return np.where(np.abs(value) < np.finfo(value.dtype).tiny, 0, value)

    with np.errstate(all="ignore"):
        result = operation(*arguments)
        return list(map(flush, result)) if isinstance(result, list) else flush(result)


def arithmetic() -> np.errstate:
    """The setting for running a program: NaN and infinity are quiet, and underflow is caught."""
    return np.errstate(all="ignore", under="raise")


def _live(steps: Sequence[Step], outputs: Sequence[int]) -> list[tuple[Step, set[int]]]:
    """The steps that the outputs need, each with the slots that it is the last to read."""
    needed, live = set(outputs), []
    for step in reversed(steps):
        if not needed.isdisjoint(step.written):
            live.append((step, set(step.inputs) - needed))
            needed.update(step.inputs)
    return live[::-1]


def _reader(slots: Sequence[int]) -> Callable[[list], Sequence[np.ndarray]]:
    return itemgetter(*slots) if len(slots) > 1 else itemgetter(slice(slots[0], slots[0] + 1))


class Program:
    """Its arguments go in the first slots. Call it inside `arithmetic()`."""

    def __init__(
        self, steps: Sequence[Step], constants: list[np.ndarray | None], outputs: Sequence[int]
    ) -> None:
        live = _live(steps, outputs)
        self._constants, self._steps = constants, [step for step, _ in live]
        # A result takes the place of a value that is finished with, which frees that one's memory.
        place: dict[int, int] = {}
        free: list[int] = []
        self._instructions = []
        for step, finished in live:
            read = _reader([place.get(slot, slot) for slot in step.inputs])
            free += [place[slot] for slot in finished if slot in place]
            place |= {slot: free.pop() if free else slot for slot in step.written}
            written = [place[slot] for slot in step.written]
            target = written[0] if isinstance(step.outputs, int) else written
            self._instructions.append((step.operation, read, target))
        self._outputs = [place.get(slot, slot) for slot in outputs]
        self.widest: Widest = functools.cache(self._widest)

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        values: list = [*arguments, *self._constants[len(arguments) :]]
        for operation, read, target in self._instructions:
            try:
                result = operation(*read(values))
            except FloatingPointError:
                result = flushed(operation, read(values))
            if type(target) is int:
                values[target] = result
            else:
                for place, value in zip(target, result):  # type: ignore[arg-type]
                    values[place] = value
        return [values[place] for place in self._outputs]

    def _widest(self, differ: tuple[bool, ...]) -> int:
        varying, widest = {slot for slot, differs in enumerate(differ) if differs}, 0
        for step in self._steps:
            flags = tuple(slot in varying for slot in step.inputs)
            if any(flags):
                widest = max(widest, step.widest(flags))
                varying.update(step.written)
        return widest


Values = Sequence[np.ndarray]


def in_turn(body: Program, turns: range, fixed: Values, carry: Values, scanned: Values) -> Values:
    """A scan."""
    n_carried, collected = len(carry), []
    for i in paced(turns):
        results = body(*fixed, *carry, *[values[i] for values in scanned])
        carry = results[:n_carried]
        collected.append(results[n_carried:])
    return [*carry, *(np.stack(aligned(each)) for each in zip(*collected[:: turns.step]))]


def side_by_side(body: Program, at_once: int, fixed: Values, scanned: Values) -> Values:
    """A scan that carries nothing. Its turns take the place of the datasets, which take turns."""

    def of_dataset(dataset: int) -> Values:
        own = [a if a.shape[-1] == 1 else a[..., dataset, None] for a in (*fixed, *scanned)]
        turns, parts = [np.moveaxis(values[..., 0], 0, -1) for values in own[len(fixed) :]], []
        for start in paced(range(0, len(scanned[0]), at_once)):
            chunk = [values[..., start : start + at_once] for values in turns]
            parts.append(aligned([*body(*own[: len(fixed)], *chunk), chunk[0]])[:-1])
        return [np.moveaxis(np.concatenate(each, -1), -1, 0) for each in zip(*parts)]

    n_datasets = max(values.shape[-1] for values in (*fixed, *scanned))
    return [np.stack(each, -1) for each in zip(*map(of_dataset, paced(range(n_datasets))))]


def _where(flags: np.ndarray, if_true: np.ndarray, if_false: np.ndarray) -> np.ndarray:
    """Under `vmap` a loop's condition has axes, which are the first of its state's."""
    others = tuple(range(flags.ndim - 1, if_true.ndim - 1))
    return np.where(np.expand_dims(flags, others), if_true, if_false)


def while_going(
    condition: Program, for_condition: Values, body: Program, for_body: Values, carry: Values
) -> Values:
    stopwatch = running.get() or Stopwatch()
    start = stopwatch.now()
    while (going := condition(*for_condition, *carry)[0]).any():
        stopwatch.check(stopwatch.now() - start)  # A search is taken to be half done at any time.
        moved = body(*for_body, *carry)
        carry = moved if going.all() else list(map(partial(_where, going), moved, carry))
    return list(carry)


def branched(branches: Sequence[Program], which: np.ndarray, *operands: np.ndarray) -> Values:
    """Only those run that some dataset takes."""
    first, *others = np.unique(which).tolist()
    results = branches[first](*operands)
    for index in others:
        results = list(map(partial(_where, which == index), branches[index](*operands), results))
    return results
