"""Running the programs inside loops and branches."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxreg._runtime.evaluator.pacing import Stopwatch, paced, running
from jaxreg._runtime.evaluator.primitives import aligned
from jaxreg._runtime.evaluator.program import Program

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
