"""From the pairs that the searches kept to a screen's result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._across.multiplicity import holm_steps, step_up
from jaxreg._across.screening.design import PairTest
from jaxreg._across.screening.tiles import Goal
from jaxreg._core.batching import take
from jaxreg._core.counts import Count
from jaxreg._core.result import Result
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.types import AnyArray
from jaxreg._runtime.compilation import compiled

LEVEL = 0.05
_RUNG = 4
"""The ratio of one rung's p-value to the next."""


class Screen(Result):
    """The strongest pairs of a screen, strongest first.

    Attributes:
        x_index, y_index: The pair's positions in x and y.
        estimate, stderr: The difference in slopes, or ANCOVA's effect: group 1 minus group 0.
            They are NaN for "equal_lines", which tests two differences at once.
        statistic, df, pvalue: t on `df` degrees of freedom, or for "equal_lines" F on (2, `df`).
        adjusted_pvalue: By `correction`, over all `n_tests` tests; with `best_per`, over that
            variable's own.
        status: OK, or LOW_PRECISION for a pair that fits almost perfectly.
        n_tests, n_skipped: How many pairs were tested, and how many could not be.
        has_all_discoveries: Whether no pair that was left out can have an adjusted p-value of 0.05
            or less. If not, raise `top`.
    """

    _properties = ("n_tests", "n_skipped", "has_all_discoveries")

    x_index: Array
    y_index: Array
    estimate: Array
    stderr: Array
    statistic: Array
    df: Array
    pvalue: Array
    adjusted_pvalue: Array
    status: Array
    _tested: Count
    _skipped: Count
    _has_all: Array

    @property
    def has_all_discoveries(self) -> Array:
        return self._has_all

    @property
    def n_tests(self) -> AnyArray:
        return self._tested.whole()

    @property
    def n_skipped(self) -> AnyArray:
        return self._skipped.whole()


class Found(NamedTuple):
    """Tested pairs, with -1 for the indexes of a place that is not filled."""

    tests: PairTest
    x_index: Array
    y_index: Array
    own_tests: Array
    """With `best_per`, how many tests of that variable each stands for."""


class Totals(NamedTuple):
    n_tests: Count
    below: Count
    """For each rung."""


def rungs_for(top: int, n_pairs: int) -> tuple[float, ...]:
    """From the level down to where any pair past `top` would be a discovery."""
    rungs = [LEVEL]
    while rungs[-1] > LEVEL * top / n_pairs:
        rungs.append(rungs[-1] / _RUNG)
    return tuple(rungs[:-1])


def _best_first(parts: list[Found], best_per: str | None, size: int) -> tuple[Found, Count]:
    """And how many failed: the full results decide whether a pair on the edge is a test."""
    found: Found = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
    tests, x_index, y_index, own_tests = found
    is_test = (x_index >= 0) & has_numbers(tests.status)
    has_failed = (x_index >= 0) & ~is_test
    order = jnp.lexsort((y_index, x_index, -tests.evidence, ~is_test))
    if best_per is not None:
        owner = x_index if best_per == "x" else y_index
        rank = order.at[order].set(jnp.arange(order.size, dtype=order.dtype))
        is_test &= rank == jax.ops.segment_min(rank, owner, size)[owner]
        own_tests = jax.ops.segment_sum(own_tests - has_failed, owner, size)[owner]
        order = order[jnp.argsort(~is_test[order], stable=True)]
    x_index, y_index = (jnp.where(is_test, index, -1) for index in (x_index, y_index))
    return take(Found(tests, x_index, y_index, own_tests), order[:size]), Count.of(has_failed.sum())


best_first = compiled(1, 2)(_best_first)


def _may_step_past(cut: Array, size: int, totals: Totals, rungs: tuple[float, ...]) -> Array:
    """Whether Benjamini and Hochberg's rule could still reject a pair that was not kept.

    That needs p n / level tests at or below its p-value. There are no more than at the rung above.
    None of them has a p-value under the `cut`.
    """
    n_tests, below = (count.value().astype(cut.dtype) for count in totals)
    upper = jnp.asarray(np.array(rungs), cut.dtype)
    least = jnp.maximum(upper / _RUNG, cut)
    is_open = (least <= upper) & (below > size) & (below * LEVEL >= least * n_tests)
    return is_open.any() | (cut * n_tests <= LEVEL * (size + 1))


@compiled(3, 4, 5)
def ranked(
    parts: list[Found], totals: Totals, n_pairs: Count, goal: Goal, correction: str, size: int
) -> Screen:
    found, n_failed = _best_first(parts, goal.best_per, size)
    cut = jnp.where(found.x_index[-1] >= 0, jnp.exp(-found.tests.evidence[-1]), jnp.inf)
    by_pvalue = jnp.argsort(jnp.where(found.x_index >= 0, found.tests.pvalue, jnp.inf), stable=True)
    tests, x_index, y_index, own_tests = take(found, by_pvalue)
    totals, is_test = totals._replace(n_tests=totals.n_tests - n_failed), x_index >= 0
    pvalues, n_tests = jnp.where(is_test, tests.pvalue, jnp.inf), totals.n_tests.value()
    count = n_tests.astype(pvalues.dtype)
    if goal.best_per is not None:
        adjusted, may_lack = pvalues * own_tests.astype(pvalues.dtype), jnp.array(False)
    elif correction == "holm":
        adjusted = holm_steps(pvalues, count)
        may_lack = (count - jnp.minimum((adjusted <= LEVEL).sum(), size - 1)) * cut <= LEVEL
    else:
        adjusted = step_up(pvalues, count)
        may_lack = _may_step_past(cut, pvalues.size, totals, goal.rungs)
    numbers = tests._asdict() | {"adjusted_pvalue": jnp.minimum(adjusted, 1)}
    del numbers["status"], numbers["evidence"]
    return Screen(
        x_index=x_index,
        y_index=y_index,
        **{name: jnp.where(is_test, value, jnp.nan) for name, value in numbers.items()},
        status=jnp.where(is_test, tests.status, jnp.int8(Status.TOO_FEW_ROWS)),
        _tested=totals.n_tests,
        _skipped=n_pairs - totals.n_tests,
        _has_all=~(may_lack & (n_tests > size)),
    )
