"""The quadruples and their correlation matrices, written out in full."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import checks
from jaxreg._core.batching import operand, take, vectorize
from jaxreg._core.choices import Ties
from jaxreg._core.counts import Count
from jaxreg._core.precision import in_float64_if_given
from jaxreg._core.result import Result
from jaxreg._core.status import Status, first_status, has_numbers, worst
from jaxreg._core.types import AnyArray, ArrayLike
from jaxreg._potthoff.bound import checked_method, count_quadruples, ranked
from jaxreg._potthoff.quadruples import Contrast, Quadruples, listed_quadruples
from jaxreg._potthoff.samples import Sample, as_floats, checked_arrays, design_status, n_slots
from jaxreg._runtime.placement import on_either_engine

T = TypeVar("T")
_HOST_BYTES = 4 * 2**30


class PotthoffMatrix(Result):
    """Potthoff's quadruples and the correlations (2.9) and (2.10) between their V.

    Attributes:
        n_quadruples: T. Entries past it are padding: -1 in `quadruples`, NaN in the matrices.
        quadruples: The rows (i, I, j, J), as positions in x0 and x1, (..., size, 4).
        rho1, rho2: (..., size, size), or the block that was asked for.
        status: INVALID_INPUT where `size` is less than T.
    """

    _properties = ("n_quadruples",)

    quadruples: Array
    rho1: Array
    rho2: Array
    status: Array
    _total: Count

    @property
    def n_quadruples(self) -> AnyArray:
        return self._total.exact()


@in_float64_if_given
def potthoff_matrix(
    x0: ArrayLike,
    x1: ArrayLike,
    *,
    size: int | None = None,
    block: tuple[slice, slice] | None = None,
    key: Array | None = None,
    ties: Ties = "exclude",
) -> PotthoffMatrix:
    """The quadruples and both T x T correlation matrices.

    Matrices are refused past half of the device's memory, or 4 GiB on the CPU. Read larger ones a
    block at a time.

    Args:
        x0, x1: Each group's covariate, (..., rows). NaN is padding.
        size: The room to leave for T. The default is the largest T among the datasets, or under
            `jit` the most that the arrays could give.
        block: Slices of the rows and of the columns, without steps. The result is then that block
            of each matrix, and the `quadruples` of its rows.
        key, ties: As in `potthoff_bound`.

    >>> import jaxreg
    >>> jaxreg.potthoff_matrix([0, 4, 4, 4, 9], [1, 5, 5, 5, 9]).rho1.shape
    (40, 40)
    >>> jaxreg.potthoff_matrix(range(400), range(400), block=(slice(-3, None), slice(2))).rho1.shape
    (3, 2)
    """
    first, second = checked_arrays(x0=x0, x1=x1)
    how, key = checked_method(first.shape[-1], second.shape[-1], "auto", key, ties, 100)
    if size is None:
        size = n_slots(first.shape[-1], second.shape[-1])
        if not checks.is_traced(first, second, key):
            with jax.ensure_compile_time_eval():
                size = int(np.max(_totals(first, second, key, how.random_ties).exact(), initial=0))
    size = checks.count("size", size, 0)
    spans = _spans(block, size)
    height, width = map(len, spans)
    datasets = math.prod(np.broadcast_shapes(first.shape[:-1], second.shape[:-1]))
    dtype = checks.float_type(first, second)
    needed = 2 * datasets * height * width * dtype.itemsize
    room = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2 * _HOST_BYTES) // 2
    if needed > room:
        raise ValueError(
            f"{2 * datasets} matrices of {height:,} x {width:,} need {needed / 2**30:,.1f} GiB, "
            f"and the limit here is {room / 2**30:.1f} GiB. Read them in parts with block=(rows, "
            "columns). potthoff_bound gives Q without them."
        )
    starts, slots = [Count.known(span.start, dtype) for span in spans], Count.known(size, dtype)
    return _matrices(first, second, key, how.random_ties, (height, width), starts, slots)


def _spans(block: object, size: int) -> list[range]:
    if block is None:
        return [range(size)] * 2
    is_pair = isinstance(block, tuple | list) and len(block) == 2
    parts = cast(Sequence[slice], block)
    if not (is_pair and all(isinstance(p, slice) and p.step in (None, 1) for p in parts)):
        raise TypeError(
            f"block must be two slices without steps, such as np.s_[:100, 100:200]; got {block!r}."
        )
    return [range(size)[part] for part in parts]


def _for_designs(
    function: Callable[[Sample, Sample], T],
    x0: Array,
    x1: Array,
    key: Array | None,
    random_ties: bool,
) -> T:
    x0, x1 = as_floats(x0, x1)
    return vectorize(
        lambda x0, x1, key: function(*ranked(x0, x1, key, random_ties)),
        x0=operand(x0, 1),
        x1=operand(x1, 1),
        key=operand(key),
    )


@on_either_engine(3)
def _totals(x0: Array, x1: Array, key: Array | None, random_ties: bool) -> Count:
    return _for_designs(count_quadruples, x0, x1, key, random_ties)


@on_either_engine(3, 4)
def _matrices(
    x0: Array,
    x1: Array,
    key: Array | None,
    random_ties: bool,
    shape: tuple[int, int],
    starts: list[Count],
    size: Count,
) -> PotthoffMatrix:
    def for_design(first: Sample, second: Sample) -> PotthoffMatrix:
        total = count_quadruples(first, second)
        cramped = first_status(((total - size).value() > 0, Status.INVALID_INPUT))
        status = worst(design_status(first, second, total.value()), cramped)
        (down, in_rows), (across, in_columns) = (
            listed_quadruples(first, second, *span) for span in zip(starts, shape)
        )
        in_rows &= has_numbers(status)

        def correlations(down: Quadruples, across: Quadruples, own: Sample, other: Sample) -> Array:
            left = take(Contrast.of(down, own, other, in_rows), np.s_[:, None])
            rho = left.correlation(Contrast.of(across, own, other, in_columns))
            return jnp.where(in_rows[:, None] & in_columns, jnp.minimum(rho, 1), jnp.nan)

        rows = [sample.order[at] for sample, at in zip((first, first, second, second), down)]
        return PotthoffMatrix(
            jnp.where(in_rows[:, None], jnp.stack(rows, -1), -1),
            correlations(down, across, first, second),
            correlations(down.swapped(), across.swapped(), second, first),
            status,
            total,
        )

    return _for_designs(for_design, x0, x1, key, random_ties)
