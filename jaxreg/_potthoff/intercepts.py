"""Potthoff's test that two parallel lines coincide."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import checks
from jaxreg._core.batching import Operand, Operands, operand
from jaxreg._core.choices import Counting, Ties
from jaxreg._core.precision import in_float64_if_given
from jaxreg._core.types import AnyArray, ArrayLike
from jaxreg._potthoff.bound import (
    BoundMethod,
    PotthoffBound,
    bounds,
    checked_method,
    ranked,
)
from jaxreg._potthoff.differences import Differences
from jaxreg._potthoff.inference import PotthoffTest, observed, outcome_status, rank_test
from jaxreg._potthoff.quadruples import quadruples_at_once
from jaxreg._potthoff.samples import as_floats, checked_arrays, n_slots
from jaxreg._runtime.placement import Devices, Placement, common_mask, either, on_either_engine


@in_float64_if_given
def potthoff_intercepts(
    x0: ArrayLike,
    y0: ArrayLike,
    x1: ArrayLike,
    y1: ArrayLike,
    *,
    alpha: float = 0.05,
    method: Counting = "auto",
    key: Array | None = None,
    ties: Ties = "exclude",
    n_samples: int = 50_000,
    devices: Devices = None,
) -> PotthoffTest:
    """Test that two parallel lines coincide, whatever their error variances (Potthoff 1962).

    It is conservative, and it assumes equal slopes, which `potthoff_slopes` tests. NaN is padding.
    The counts and order statistics are exact at every size; the other options say how to find Q,
    as in `potthoff_bound`. Outcomes that share their x and their missing rows share one Q.

    Args:
        x0, x1: Each group's covariate, (..., rows). NaN is padding.
        y0, y1: Each group's outcome.
        alpha: One less the confidence level.
        method, key, ties, n_samples, devices: As in `potthoff_bound`.

    >>> import jaxreg
    >>> x, y, _ = jaxreg.datasets.arrays("potthoff")
    >>> test = jaxreg.potthoff_intercepts(x[:5], y[:5], x[5:], y[5:], alpha=0.1)
    >>> print(f"z = {test.statistic:.3f}, interval ({test.low:.2f}, {test.high:.2f})")
    z = -1.041, interval (-3.78, 1.30)
    """
    arrays = checked_arrays(x0=x0, y0=y0, x1=x1, y1=y1)
    how, key = checked_method(
        arrays[0].shape[-1], arrays[2].shape[-1], method, key, ties, n_samples
    )
    alpha, placement = checks.probability("alpha", alpha), Placement.of(devices, **operands(arrays))
    run = partial(_tests, arrays, alpha, key, how, placement)
    if np.broadcast_shapes(arrays[0].shape[:-1], arrays[2].shape[:-1]) == np.broadcast_shapes(
        *(array.shape[:-1] for array in arrays)
    ):
        return run(None)
    masks, agree = _shared_rows(*arrays)
    return either(agree, partial(run, masks), partial(run, None))


def operands(arrays: Sequence[AnyArray]) -> Operands:
    return {name: operand(array, 1) for name, array in zip(("x0", "y0", "x1", "y1"), arrays)}


def datasets_at_once(x0: Array, x1: Array) -> int:
    return quadruples_at_once() // n_slots(x0.shape[-1], x1.shape[-1])


@on_either_engine()
def _shared_rows(x0: Array, y0: Array, x1: Array, y1: Array) -> tuple[list[Array], Array]:
    (mask0, agree0), (mask1, agree1) = (
        common_mask(~jnp.isnan(observed(x, y)), x.shape[:-1]) for x, y in ((x0, y0), (x1, y1))
    )
    return [mask0, mask1], agree0 & agree1


def intercepts_test(
    x0: Array,
    y0: Array,
    x1: Array,
    y1: Array,
    bound: PotthoffBound,
    alpha: Array,
    tie_key: Array | None,
) -> PotthoffTest:
    """One dataset's test, given its Q."""
    first, second = ranked(observed(x0, y0), observed(x1, y1), tie_key, tie_key is not None)
    values = Differences(first, second, observed(y0, x0), observed(y1, x1)).values()
    return rank_test(values, bound, outcome_status(x0, y0, x1, y1), alpha)


@on_either_engine(3, 4)
def _tests(
    arrays: list[Array],
    alpha: float,
    key: Array | None,
    how: BoundMethod,
    placement: Placement,
    shared_rows: list[Array] | None,
) -> PotthoffTest:
    x0, y0, x1, y1 = floats = as_floats(*arrays)
    if shared_rows is None:
        bound = bounds(observed(x0, y0), observed(x1, y1), key, how, placement)
    else:
        design0, design1 = (jnp.where(rows, x, jnp.nan) for rows, x in zip(shared_rows, (x0, x1)))
        bound = bounds(design0, design1, key, how, placement._replace(datasets=None))

    def for_dataset(
        x0: Array,
        y0: Array,
        x1: Array,
        y1: Array,
        bound: PotthoffBound,
        shared: tuple[Array | None, Array],
    ) -> PotthoffTest:
        key, alpha = shared
        tie_key = key if how.random_ties else None
        return intercepts_test(x0, y0, x1, y1, bound, alpha, tie_key)

    others = {"bound": Operand(bound, bound.q.shape), "shared": Operand((key, alpha), ())}
    return placement.map_datasets(
        for_dataset, datasets_at_once(x0, x1), **operands(floats), **others
    )
