"""JAX's primitives in NumPy, on values with a last axis of datasets.

A rule takes an equation, and its parameters by keyword, and returns the function that computes it.
It names every parameter that it knows, so that one which JAX adds later is refused.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.lax import AccuracyMode, DotDimensionNumbers, RoundingMethod
from jax.sharding import NamedSharding

Operation = Callable[..., Any]
Rule = Callable[..., Operation]
Axes = Sequence[int]
Atom = Any
"""A jaxpr's variable or literal. JAX's own types for them do not know that they have shapes."""
_SMALL_PRODUCT = 512
"""Under this many multiplications, a call into BLAS for each dataset costs more than it saves."""

_LONG_SELECT = 2**12


class UnsupportedError(Exception):
    """The program has a primitive or a parameter that the evaluator does not know."""

    def __init__(self, operation: str, details: object) -> None:
        super().__init__(f"{operation} with {details}")
        self.operation = operation


def require(condition: object, equation: JaxprEqn) -> None:
    if not condition:
        raise UnsupportedError(equation.primitive.name, equation.params)


def shape_of(variable: Atom) -> tuple[int, ...]:
    return variable.aval.shape


def dtype_of(variable: Atom) -> np.dtype:
    return variable.aval.dtype


def unchanged(value: np.ndarray) -> np.ndarray:
    return value


def aligned(values: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    """With shared values repeated for every dataset, as views."""
    n_datasets = max([value.shape[-1] for value in values])
    return [
        value
        if value.shape[-1] == n_datasets
        else np.broadcast_to(value, (*value.shape[:-1], n_datasets))
        for value in values
    ]


def _plain(operation: Operation) -> Rule:
    return lambda equation: operation


_MOST_ONE_BY_ONE = 2**12


def _one_by_one(function: Callable[[float], float]) -> Operation:
    """For what NumPy lacks. It is slow, and serves only a few values a dataset."""
    return lambda value: np.vectorize(function, [value.dtype])(value)


def _erfc(values: np.ndarray) -> np.ndarray:
    if values.size <= _MOST_ONE_BY_ONE:
        return _one_by_one(math.erfc)(values)
    from scipy import special  # It is slow to import.

    return special.erfc(values)


def _erf_inverse(values: np.ndarray) -> np.ndarray:
    from scipy import special

    return special.erfinv(values)


def _shift_right(kind: str) -> Rule:
    def rule(equation: JaxprEqn) -> Operation:
        require(dtype_of(equation.outvars[0]).kind == kind, equation)
        return np.right_shift

    return rule


def _round(equation: JaxprEqn, *, rounding_method: RoundingMethod) -> Operation:
    require(rounding_method == RoundingMethod.TO_NEAREST_EVEN, equation)
    return np.rint


def _select(equation: JaxprEqn) -> Operation:
    if dtype_of(equation.invars[0]) != np.bool_ or len(equation.invars) != 3:
        return lambda which, *cases: np.choose(which, cases, mode="clip")
    if math.prod(shape_of(equation.outvars[0])) < _LONG_SELECT:
        return lambda condition, when_false, when_true: np.where(condition, when_true, when_false)

    def select(condition: np.ndarray, when_false: np.ndarray, when_true: np.ndarray) -> np.ndarray:
        """A mask of the rows in use is mostly all true, and seeing that is far quicker."""
        distinct = condition[tuple(slice(None if step else 1) for step in condition.strides)]
        if distinct.all() and when_true.size >= max(condition.size, when_false.size):
            return when_true
        return np.where(condition, when_true, when_false)

    return select


def _divide(equation: JaxprEqn) -> Operation:
    if dtype_of(equation.outvars[0]).kind == "f":
        return operator.truediv
    all_ones = ~np.zeros((), dtype_of(equation.outvars[0]))
    return lambda a, b: np.where(b == 0, all_ones, (a - np.fmod(a, b)) // b)  # Towards zero


def _remainder(equation: JaxprEqn) -> Operation:
    if dtype_of(equation.outvars[0]).kind == "f":
        return np.fmod
    return lambda a, b: np.where(b == 0, a, np.fmod(a, b))


def _power(equation: JaxprEqn) -> Operation:
    dtype = dtype_of(equation.outvars[0])
    require(dtype.kind == "f", equation)
    return lambda base, exponent: np.power(base, exponent.astype(dtype))


def _integer_power(equation: JaxprEqn, *, y: int) -> Operation:
    require(y >= 0 or dtype_of(equation.invars[0]).kind == "f", equation)
    if y == 0:
        return np.ones_like

    def power(base: np.ndarray) -> np.ndarray:
        product = functools.reduce(operator.mul, [base] * abs(y))
        return product if y > 0 else np.reciprocal(product)

    return power


def _exponential(equation: JaxprEqn, *, accuracy: object = None) -> Operation:
    require(accuracy in (None, AccuracyMode.HIGHEST), equation)
    return np.exp


def _polynomial(equation: JaxprEqn, *, unroll: int | None = None) -> Operation:
    """Horner's rule, on coefficients that start with the constant."""
    require(len(equation.invars) > 2, equation)
    return lambda x, *terms: functools.reduce(lambda total, term: total * x + term, terms[::-1])


def _convert(
    equation: JaxprEqn,
    *,
    new_dtype: np.dtype,
    weak_type: bool,
    sharding: NamedSharding | None = None,
) -> Operation:
    require(sharding is None or sharding.mesh.empty, equation)  # A gradient names an empty mesh.
    old_dtype = dtype_of(equation.invars[0])
    if old_dtype == new_dtype:
        return unchanged
    if old_dtype.kind in "biu" or new_dtype.kind not in "iu":
        return lambda value: value.astype(new_dtype)
    limits = np.iinfo(new_dtype)

    def saturated(value: np.ndarray) -> np.ndarray:
        whole = np.where(np.isnan(value), 0, np.maximum(value, limits.min)).astype(new_dtype)
        return np.where(value >= limits.max, limits.max, whole)

    return saturated


def _bitcast(equation: JaxprEqn, *, new_dtype: np.dtype) -> Operation:
    require(dtype_of(equation.invars[0]).itemsize == new_dtype.itemsize, equation)
    return lambda value: value.view(new_dtype)


def _iota(equation: JaxprEqn, *, dtype: np.dtype, shape: Axes, dimension: int) -> Operation:
    counting = np.arange(shape[dimension], dtype=dtype)
    return lambda: np.broadcast_to(
        counting.reshape(-1, *[1] * (len(shape) - dimension)), (*shape, 1)
    )


def _indexed(index: tuple[Any, ...]) -> Operation:
    return lambda value: value[index]


def _broadcast(equation: JaxprEqn, *, shape: Axes, broadcast_dimensions: Axes) -> Operation:
    require(list(broadcast_dimensions) == sorted(broadcast_dimensions), equation)
    index = tuple(slice(None) if i in broadcast_dimensions else None for i in range(len(shape)))
    if np.prod(shape) == np.prod(shape_of(equation.invars[0])):
        return _indexed(index) if None in index else unchanged
    return lambda value: np.broadcast_to(value[index], (*shape, value.shape[-1]))


def _reshape(equation: JaxprEqn, *, new_sizes: Axes, dimensions: Axes | None) -> Operation:
    require(dimensions is None, equation)
    return lambda value: value.reshape(*new_sizes, value.shape[-1])


def _squeeze(equation: JaxprEqn, *, dimensions: Axes) -> Operation:
    return _indexed(
        tuple(0 if i in dimensions else slice(None) for i in range(max(dimensions) + 1))
    )


def _slice(
    equation: JaxprEqn, *, start_indices: Axes, limit_indices: Axes, strides: Axes | None
) -> Operation:
    steps = strides or [1] * len(start_indices)
    return _indexed(tuple(map(slice, start_indices, limit_indices, steps)))


def _transpose(equation: JaxprEqn, *, permutation: Axes) -> Operation:
    return lambda value: value.transpose(*permutation, -1)


def _reverse(equation: JaxprEqn, *, dimensions: Axes) -> Operation:
    return lambda value: np.flip(value, tuple(dimensions))


def _tile(equation: JaxprEqn, *, reps: Axes) -> Operation:
    return lambda value: np.tile(value, (*reps, 1))


def _pad(equation: JaxprEqn, *, padding_config: Sequence[Axes]) -> Operation:
    require(all(min(ends) >= 0 and not between for *ends, between in padding_config), equation)
    if not np.any(padding_config):
        return lambda value, filling: value
    shape, inner = shape_of(equation.outvars[0]), shape_of(equation.invars[0])
    place = tuple(slice(low, low + size) for (low, _, _), size in zip(padding_config, inner))

    def pad(value: np.ndarray, filling: np.ndarray) -> np.ndarray:
        padded = np.full((*shape, max(value.shape[-1], filling.shape[-1])), filling)
        padded[place] = value
        return padded

    return pad


def _concatenate(equation: JaxprEqn, *, dimension: int) -> Operation:
    return lambda *values: np.concatenate(aligned(values), dimension)


def _stack(equation: JaxprEqn, *, axis: int) -> Operation:
    index = (*[slice(None)] * axis, None)
    return lambda *values: np.concatenate([value[index] for value in aligned(values)], axis)


def _unstack(equation: JaxprEqn, *, axis: int) -> Operation:
    before, length = [slice(None)] * axis, len(equation.outvars)
    return lambda value: [value[(*before, i)] for i in range(length)]


def _split(equation: JaxprEqn, *, sizes: Axes, axis: int) -> Operation:
    return lambda value: np.split(value, np.cumsum(sizes[:-1], dtype=int), axis)


_RUNNING_TERMS, _BLOCK_TERMS = 32, 8


def _reduction(ufunc: np.ufunc) -> Rule:
    def rule(equation: JaxprEqn, *, axes: Axes) -> Operation:
        axes, dtype = tuple(axes), dtype_of(equation.outvars[0])
        require(dtype.kind == "b" or ufunc not in (np.logical_and, np.logical_or), equation)
        require(ufunc.identity is not None or 0 not in shape_of(equation.invars[0]), equation)
        return lambda value: ufunc.reduce(value, axes, dtype)

    return rule


def _sum(equation: JaxprEqn, *, axes: Axes) -> Operation:
    """NumPy sums pairwise only along an array's last axis, and the datasets are there.

    So a long sum goes in blocks, or its rounding would grow past what the tolerances allow for.
    """
    axes, dtype, shape = tuple(axes), dtype_of(equation.outvars[0]), shape_of(equation.invars[0])
    if dtype.kind != "f" or not axes or max(shape[axis] for axis in axes) <= _RUNNING_TERMS:
        return lambda value: np.add.reduce(value, axes, dtype)
    longest = max(axes, key=shape.__getitem__)

    def in_blocks(value: np.ndarray) -> np.ndarray:
        while value.shape[-1] > 1 and (length := value.shape[longest]) > _RUNNING_TERMS:
            n_blocks = length // _BLOCK_TERMS
            whole, rest = np.split(value, [n_blocks * _BLOCK_TERMS], longest)
            blocks = *value.shape[:longest], _BLOCK_TERMS, n_blocks, *value.shape[longest + 1 :]
            value = np.concatenate([whole.reshape(blocks).sum(longest), rest], longest)
        return np.add.reduce(value, axes, dtype)

    return in_blocks


def _joint_reduction(
    equation: JaxprEqn, *, computation: object, jaxpr: ClosedJaxpr, dimensions: Axes
) -> Operation:
    """A `lax.reduce` of several operands, each of which is summed or maximised by itself."""
    body, count, axes = jaxpr.jaxpr, len(equation.outvars), tuple(dimensions)
    known = {"add": np.add, "max": np.maximum}
    require(len(body.eqns) == count and 0 not in shape_of(equation.invars[0]), equation)
    for i, step in enumerate(body.eqns):
        is_separate = list(step.invars) == body.invars[i::count]
        is_separate &= step.outvars[0] is body.outvars[i]
        require(is_separate and step.primitive.name in known and not step.params, equation)
    ufuncs = [known[step.primitive.name] for step in body.eqns]

    def reduce(*values: np.ndarray) -> list[np.ndarray]:
        return [
            ufunc(start, ufunc.reduce(operand, axes, operand.dtype))
            for ufunc, operand, start in zip(ufuncs, values[:count], values[count:])
        ]

    return reduce


def _dot(
    equation: JaxprEqn,
    *,
    dimension_numbers: DotDimensionNumbers,
    precision: object,
    preferred_element_type: object,
) -> Operation:
    """If the datasets share either side, that is one matrix product for them all."""
    dtypes = {dtype_of(variable) for variable in (*equation.invars, *equation.outvars)}
    require(len(dtypes) == 1, equation)
    shape = shape_of(equation.outvars[0])

    def as_matrices(side: int) -> Operation:
        """With the axes (batch, own, summed, datasets)."""
        summed, batch = (list(axes[side]) for axes in dimension_numbers)
        sizes = shape_of(equation.invars[side])
        own = [axis for axis in range(len(sizes)) if axis not in (*summed, *batch)]
        merged = [math.prod(sizes[axis] for axis in axes) for axes in (batch, own, summed)]
        return lambda value: value.transpose(*batch, *own, *summed, -1).reshape(
            *merged, value.shape[-1]
        )

    arranged = as_matrices(0), as_matrices(1)

    def dot(*sides: np.ndarray) -> np.ndarray:
        product = _matrix_products(arranged[0](sides[0]), arranged[1](sides[1]))
        return product.reshape(*shape, product.shape[-1])

    return dot


def _matrix_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """From (batch, m, k, datasets) and (batch, n, k, datasets), (batch, m, n, datasets)."""
    (_, m, k, n_left), (_, n, _, n_right) = left.shape, right.shape
    if n_left == n_right == 1:
        return (left[..., 0] @ right[..., 0].swapaxes(1, 2))[..., None]
    if n_left == 1:
        return (left[:, None, ..., 0] @ right).swapaxes(1, 2)
    if n_right == 1:
        return right[:, None, ..., 0] @ left
    if min(m, n) == 1 or m * n * k < _SMALL_PRODUCT:
        return np.einsum("bmkd,bnkd->bmnd", left, right)
    pair = left.transpose(3, 0, 1, 2), right.transpose(3, 0, 2, 1)
    return np.matmul(*map(np.ascontiguousarray, pair)).transpose(1, 2, 3, 0)


def _position(find: Callable[..., np.ndarray]) -> Rule:
    def rule(equation: JaxprEqn, *, axes: Axes, index_dtype: np.dtype) -> Operation:
        return lambda value: find(value, *axes).astype(index_dtype)

    return rule


def _running(ufunc: np.ufunc) -> Rule:
    def rule(equation: JaxprEqn, *, axis: int, reverse: bool) -> Operation:
        index = (*[slice(None)] * axis, slice(None, None, -1 if reverse else 1))
        return lambda value: ufunc.accumulate(value[index], axis, value.dtype)[index]

    return rule


def _sort(equation: JaxprEqn, *, dimension: int, is_stable: bool, num_keys: int) -> Operation:
    if len(equation.invars) == 1:
        return lambda value: [np.sort(value, dimension, stable=is_stable)]

    def sort(*values: np.ndarray) -> list[np.ndarray]:
        if num_keys > 1:
            order = np.lexsort(aligned(values[num_keys - 1 :: -1]), dimension)
        else:
            order = _order(values[0], dimension, is_stable)
        return [np.take_along_axis(value, order, dimension) for value in values]

    return sort


def _order(keys: np.ndarray, axis: int, is_stable: bool) -> np.ndarray:
    """Random words with their positions as one integer sort ten times as fast as by `argsort`."""
    if keys.dtype != np.uint32:
        return np.argsort(keys, axis, stable=is_stable)
    positions = np.arange(keys.shape[axis], dtype=np.uint64)
    joined = keys.astype(np.uint64) << 32 | positions.reshape(-1, *[1] * (keys.ndim - axis - 1))
    return np.sort(joined, axis).astype(np.uint32)


# Operators are several times faster than ufuncs on scalars, and the same on arrays.
_ELEMENTWISE: dict[str, Operation] = {
    "abs": operator.abs,
    "add": operator.add,
    "add_any": operator.add,
    "and": operator.and_,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "ceil": np.ceil,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "cos": np.cos,
    "eq": operator.eq,
    "erf": _one_by_one(math.erf),
    "erf_inv": _erf_inverse,
    "erfc": _erfc,
    "expm1": np.expm1,
    "floor": np.floor,
    "ge": operator.ge,
    "gt": operator.gt,
    "is_finite": np.isfinite,
    "le": operator.le,
    "le_to": lambda a, b: (a <= b) | (b != b),  # In the order of sorting, where NaN is last.
    "log": np.log,
    "log1p": np.log1p,
    "lt": operator.lt,
    "lt_to": lambda a, b: (a < b) | ((b != b) & (a == a)),
    "max": np.maximum,
    "min": np.minimum,
    "mul": operator.mul,
    "ne": operator.ne,
    "neg": operator.neg,
    "not": np.invert,
    "or": operator.or_,
    "rsqrt": lambda value: np.reciprocal(np.sqrt(value)),
    "shift_left": np.left_shift,
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "square": np.square,
    "stop_gradient": unchanged,
    "optimization_barrier": unchanged,
    "sub": operator.sub,
    "tan": np.tan,
    "xor": np.bitwise_xor,
}

RULES: dict[str, Rule] = {
    **{name: _plain(operation) for name, operation in _ELEMENTWISE.items()},
    "argmax": _position(np.argmax),
    "argmin": _position(np.argmin),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "convert_element_type": _convert,
    "cummax": _running(np.maximum),
    "cummin": _running(np.minimum),
    "cumsum": _running(np.add),
    "div": _divide,
    "dot_general": _dot,
    "exp": _exponential,
    "integer_pow": _integer_power,
    "iota": _iota,
    "pad": _pad,
    "polynomial": _polynomial,
    "pow": _power,
    "reduce": _joint_reduction,
    "reduce_and": _reduction(np.logical_and),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_or": _reduction(np.logical_or),
    "reduce_sum": _sum,
    "rem": _remainder,
    "reshape": _reshape,
    "rev": _reverse,
    "select_n": _select,
    "round": _round,
    "shift_right_arithmetic": _shift_right("i"),
    "shift_right_logical": _shift_right("u"),
    "slice": _slice,
    "sort": _sort,
    "split": _split,
    "squeeze": _squeeze,
    "stack": _stack,
    "tile": _tile,
    "transpose": _transpose,
    "unstack": _unstack,
}
