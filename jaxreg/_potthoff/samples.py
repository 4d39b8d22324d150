"""A group's rows in order of x, and the checks on a user's arrays."""

from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import checks, platforms
from jaxreg._core.status import Status, first_status
from jaxreg._core.types import ArrayLike

MAX_ROWS = 4096


class Sample(NamedTuple):
    """Sorted by x, with the missing rows last."""

    x: Array
    order: Array
    """Each row's position in the user's array."""
    n: Array
    below: Array
    """How many rows rank strictly lower. Tied rows share a rank unless ranked at random."""
    above: Array
    infinite: Array

    @staticmethod
    def of(x: Array, key: Array | None) -> "Sample":
        present, position = ~jnp.isnan(x), jnp.arange(x.size, dtype=jnp.int32)
        keys = [jnp.where(present, x, jnp.inf)]
        if key is not None:
            keys.append(jax.random.bits(key, x.shape, jnp.uint32))
        ordered, *_, order = lax.sort((*keys, position), num_keys=len(keys))
        n = present.sum(dtype=jnp.int32)
        below, through = position, position + 1
        if key is None:
            below, through = (rank_in(ordered, ordered, side) for side in ("left", "right"))
        return Sample(ordered, order, n, below, jnp.maximum(n - through, 0), jnp.isinf(x).any())

    @property
    def present(self) -> Array:
        return jnp.arange(self.x.size) < self.n

    def is_pair(self, lower: Array, upper: Array) -> Array:
        """Potthoff's condition (2.1) for one group."""
        return (self.below[lower] < self.below[upper]) & (upper < self.n)

    def pairs(self) -> tuple[Array, Array, Array]:
        """Every (lower, upper) position, those of present rows first, and which meet (2.1)."""
        upper, lower = (
            jnp.asarray(positions, jnp.int32) for positions in np.tril_indices(self.x.size, -1)
        )
        return lower, upper, self.is_pair(lower, upper)


def rank_in(ordered: Array, values: Array, side: str) -> Array:
    """How many of `ordered` lie below each value, or for the right side, not above it."""
    most_compared = 8192 if platforms.is_accelerator() else 64  # With more, bisecting is faster.
    if ordered.size > most_compared:
        return jnp.searchsorted(ordered, values, side=side, method="scan").astype(jnp.int32)
    precedes = jnp.less if side == "left" else jnp.less_equal
    return precedes(ordered.reshape(-1, *[1] * values.ndim), values).sum(0, dtype=jnp.int32)


def samples(x0: Array, x1: Array, tie_key: Array | None) -> tuple[Sample, Sample]:
    keys = (None, None) if tie_key is None else jax.random.split(tie_key)
    return Sample.of(x0, keys[0]), Sample.of(x1, keys[1])


def design_status(first: Sample, second: Sample, n_quadruples: Array) -> Array:
    constant = (first.x[0] == first.x[first.n - 1]) | (second.x[0] == second.x[second.n - 1])
    return first_status(
        (first.infinite | second.infinite, Status.NON_FINITE),
        (jnp.minimum(first.n, second.n) < 2, Status.TOO_FEW_ROWS),
        (constant & (n_quadruples == 0), Status.CONSTANT_COVARIATE),
        (n_quadruples == 0, Status.NO_OVERLAP),
    )


def n_slots(m: int, n: int) -> int:
    """The number of quadruples if none were excluded."""
    return m * (m - 1) // 2 * (n * (n - 1) // 2)


def rounding(*values: Array) -> Array:
    """The relative error that data carry from being decimals or from a change of unit.

    Whole numbers that the float type holds exactly carry none.
    """
    eps = jnp.finfo(values[0].dtype).eps
    joined = jnp.concatenate(values)
    whole = ~jnp.isfinite(joined) | ((joined == jnp.round(joined)) & (jnp.abs(joined) < 0.25 / eps))
    return jnp.where(whole.all(), jnp.zeros_like(eps), eps)


def checked_arrays(**given: ArrayLike) -> list[Array]:
    """x0, x1 and perhaps y0, y1, refused before anything is allocated if they are too long."""
    arrays = {name: checks.array(name, value) for name, value in given.items()}
    for group in "01":
        checks.same_index({name: value for name, value in given.items() if name.endswith(group)})
        rows = checks.same_rows(**{k: v.shape for k, v in arrays.items() if k.endswith(group)})
        if rows > MAX_ROWS:
            raise ValueError(
                f"x{group} has {rows:,} rows, and Potthoff's tests take at most {MAX_ROWS:,} in a "
                'group. At that size use fit(..., covariance="separate").'
            )
    checks.broadcast_shape(**{name: value.shape[:-1] for name, value in arrays.items()})
    return list(arrays.values())


@jax.custom_jvp
def _without_gradient(value: Array) -> Array:
    return value


@_without_gradient.defjvp
def _refuse_gradient(primals: tuple, tangents: tuple) -> NoReturn:
    raise TypeError("Potthoff's tests count signs, so they have no gradient. Use stop_gradient.")


def as_floats(*arrays: Array) -> list[Array]:
    """In one float type, and padded to the two rows that a pair needs."""
    dtype = checks.float_type(*arrays)
    widths = ([(0, 0)] * (a.ndim - 1) + [(0, max(2 - a.shape[-1], 0))] for a in arrays)
    return [
        jnp.pad(_without_gradient(array.astype(dtype)), width, constant_values=jnp.nan)
        for array, width in zip(arrays, widths)
    ]
