"""A flat list of NumPy operations: running it, and counting its work."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxreg._runtime.evaluator.primitives import Operation


class Work(NamedTuple):
    """What it takes to run an operation or a program once."""

    calls: int
    """Calls into NumPy."""
    shared_values: int
    """Values computed once for all the datasets. A slow operation's count several times."""
    dataset_values: int
    """Values computed for each dataset."""
    widest: int
    """The most values that one array holds for each dataset."""
    sorted_values: int
    """Values sorted for each dataset."""
    length: int
    """Operations that a compiler would have to translate."""


class Step(NamedTuple):
    """An operation on numbered slots. It returns a list if `outputs` is a tuple."""

    operation: Operation
    inputs: tuple[int, ...]
    outputs: int | tuple[int, ...]
    work: Work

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


class Program:
    """Its arguments go in the first slots. Call it inside `arithmetic()`."""

    def __init__(
        self, steps: Sequence[Step], constants: list[np.ndarray | None], outputs: Sequence[int]
    ) -> None:
        self._constants, self._outputs = constants, outputs
        # Walking backwards drops dead steps, and finds the last use of each value.
        needed, self._steps = set(outputs), []
        for step in reversed(steps):
            if not needed.isdisjoint(step.written):
                self._steps.append((*step, tuple(set(step.inputs) - needed)))
                needed.update(step.inputs)
        self._steps.reverse()
        self.work = functools.cache(self._work)

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        slots: list = [*arguments, *self._constants[len(arguments) :]]
        for operation, inputs, outputs, _, finished in self._steps:
            operands = [slots[slot] for slot in inputs]
            try:
                result = operation(*operands)
            except FloatingPointError:
                result = flushed(operation, operands)
            if isinstance(outputs, int):
                slots[outputs] = result
            else:
                for slot, value in zip(outputs, result):
                    slots[slot] = value
            for slot in finished:
                slots[slot] = None
        return [slots[slot] for slot in self._outputs]

    def _work(self, differ: tuple[bool, ...]) -> Work:
        """The work of one run, given which arguments differ by dataset."""
        varying = {slot for slot, differs in enumerate(differ) if differs}
        calls = shared_values = dataset_values = widest = sorted_values = length = 0
        for _, inputs, outputs, work, _ in self._steps:
            calls, length = calls + work.calls, length + work.length
            shared_values += work.shared_values
            sorted_values += work.sorted_values
            if varying.isdisjoint(inputs):
                shared_values += work.dataset_values
            else:
                varying.update(outputs if isinstance(outputs, tuple) else [outputs])
                dataset_values += work.dataset_values
                widest = max(widest, work.widest)
        return Work(calls, shared_values, dataset_values, widest, sorted_values, length)
