"""Q, Potthoff's least upper bound on the variance of w. It depends on the design alone."""

from typing import ClassVar, NamedTuple, get_args

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core import checks
from jaxreg._core.batching import operand, stacked
from jaxreg._core.choices import Counting, Ties
from jaxreg._core.counts import Count
from jaxreg._core.precision import in_float64_if_given
from jaxreg._core.result import Result, static
from jaxreg._core.status import blank
from jaxreg._core.types import AnyArray, ArrayLike
from jaxreg._potthoff import exact, quadruples
from jaxreg._potthoff.quadruples import Partners, dense_tile, quadruples_at_once
from jaxreg._potthoff.samples import (
    Sample,
    as_floats,
    checked_arrays,
    design_status,
    n_slots,
    samples,
)
from jaxreg._potthoff.sampling import SAMPLINGS, sampled_sum
from jaxreg._runtime.placement import Devices, Placement, on_either_engine

AUTO_EXACT_ROWS = 100
_MAX_EXACT_ROWS = 512
_LIMITS = {"dense": n_slots(45, 45), "exact": n_slots(300, 300)}


class PotthoffBound(Result):
    """Q = max(Q1, Q2), by Potthoff's (1962) eqs. 2.6-2.10.

    Attributes:
        n_quadruples: T. It is exact past 2^31, also with 64-bit types off.
        q1, q2: The variance of w if only group 0, or only group 1, had errors.
        q: The larger of those.
        status: A `Status` code.
        q_stderr: The sampling error of `q`; 0 for "exact" and "dense".
        method: The method that ran.
    """

    _properties: ClassVar[tuple[str, ...]] = ("n_quadruples",)

    q1: Array
    q2: Array
    q: Array
    q_stderr: Array
    status: Array
    _total: Count
    method: str = static()

    @property
    def n_quadruples(self) -> AnyArray:
        return self._total.exact()


class BoundMethod(NamedTuple):
    """How to compute Q. It is fixed while tracing."""

    method: str
    n_samples: int
    random_ties: bool


def quadruple_count(bound: PotthoffBound) -> Count:
    return bound._total


def checked_method(
    m: int, n: int, method: str, key: Array | None, ties: str, n_samples: int
) -> tuple[BoundMethod, Array | None]:
    checks.option("method", method, get_args(Counting))
    slots, long = n_slots(m, n), max(m, n) > _MAX_EXACT_ROWS
    if method == "auto":
        method = (
            "stratified" if long or slots > n_slots(AUTO_EXACT_ROWS, AUTO_EXACT_ROWS) else "exact"
        )
    if method in _LIMITS and (long or slots > _LIMITS[method]):
        raise ValueError(
            f"method={method!r} takes at most {_LIMITS[method]:,} quadruples and {_MAX_EXACT_ROWS} "
            f'rows a group, and {m} + {n} rows can make {slots:,}. Use method="auto".'
        )
    random_ties = checks.option("ties", ties, get_args(Ties)) == "random"
    if random_ties and key is None:
        raise ValueError('ties="random" needs a key, such as key=jax.random.key(0).')
    how = BoundMethod(method, checks.count("n_samples", n_samples, 100), random_ties)
    return how, None if key is None else checks.key(key)


def ranked(x0: Array, x1: Array, key: Array | None, random_ties: bool) -> tuple[Sample, Sample]:
    return samples(x0, x1, jax.random.fold_in(key, 2) if random_ties and key is not None else None)


def count_quadruples(first: Sample, second: Sample) -> Count:
    return Count.total(Partners.of(first, second).counts(second))


@on_either_engine(3, 4)
def bounds(
    x0: Array, x1: Array, key: Array | None, how: BoundMethod, placement: Placement
) -> PotthoffBound:
    x0, x1 = as_floats(x0, x1)
    m, n = x0.shape[-1], x1.shape[-1]

    def arcsines(key: Array, first: Sample, second: Sample) -> tuple[Array, Array]:
        if how.method in SAMPLINGS:
            return sampled_sum(first, second, key, how.method, how.n_samples)
        method = exact.exact_sum if how.method == "exact" else quadruples.dense_sum
        return method(first, second, placement), jnp.zeros((), x0.dtype)

    def for_dataset(x0: Array, x1: Array, key: Array | None) -> PotthoffBound:
        first, second = ranked(x0, x1, key, how.random_ties)
        keys = jax.random.split(jax.random.key(0) if key is None else key)
        sides = [(keys[0], first, second), (keys[1], second, first)]
        if how.method == "exact" and cost <= quadruples_at_once() and placement.steps is None:
            sums, errors = exact.both_exact_sums(first, second), jnp.zeros(2, x0.dtype)
        elif m == n:  # The two sides can share their compiled code.
            sums, errors = jax.lax.map(lambda side: arcsines(*side), stacked(*sides))
        else:
            sums, errors = map(jnp.stack, zip(*(arcsines(*side) for side in sides)))
        total = count_quadruples(first, second)
        t = total.value().astype(x0.dtype)
        status = design_status(first, second, t)
        q, error = (blank(status, value / t / t / (2 * jnp.pi)) for value in (sums, errors))
        larger = jnp.argmax(q)
        return PotthoffBound(q[0], q[1], q[larger], error[larger], status, total, how.method)

    cost = {
        "exact": max(n_slots(m, n), exact.MOMENTS * max(m, n) ** 2 // 16),
        "dense": min(n_slots(m, n), dense_tile()) ** 2,
    }.get(how.method, max(how.n_samples, m * m, n * n))
    block = max(quadruples_at_once() // cost, 1)
    return placement.map_datasets(
        for_dataset, block, x0=operand(x0, 1), x1=operand(x1, 1), key=operand(key)
    )


@in_float64_if_given
def potthoff_bound(
    x0: ArrayLike,
    x1: ArrayLike,
    *,
    method: Counting = "auto",
    key: Array | None = None,
    ties: Ties = "exclude",
    n_samples: int = 50_000,
    devices: Devices = None,
) -> PotthoffBound:
    """Potthoff's variance bound Q, from the two groups' x alone. NaN is padding.

    Args:
        x0, x1: Each group's covariate, (..., rows). NaN is padding.
        method: "exact", the fast form; "dense", the paper's full sum; or one of its sampling
            schemes: "simple", "nonzero", "stratified". "auto" is "exact" while the arrays can
            make no more quadruples than 100 + 100 rows do, and "stratified" beyond.
        key: For sampling and for `ties="random"`. Without one, sampling uses a fixed seed.
        ties: "exclude" leaves out pairs with equal x; "random" ranks them at random.
        n_samples: Pairs of quadruples to draw for each of Q1 and Q2.
        devices: Share the tiles of "exact" and "dense" among these devices.

    >>> import jaxreg
    >>> print(f"{jaxreg.potthoff_bound([0, 4, 4, 4, 9], [1, 5, 5, 5, 9]).q:.6f}")
    0.069765
    """
    first, second = checked_arrays(x0=x0, x1=x1)
    how, key = checked_method(first.shape[-1], second.shape[-1], method, key, ties, n_samples)
    placement = Placement.of(devices, x0=operand(first, 1), x1=operand(second, 1))
    return bounds(first, second, key, how, placement)
