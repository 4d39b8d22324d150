"""The primitives of `jax.random`, bit for bit. A Threefry key is held as one 64-bit integer."""

import math

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxreg._core.threefry import threefry
from jaxreg._runtime.evaluator.primitives import Axes, Operation, Rule, dtype_of, require

_WORDS_IN_CACHE = 2**15


def is_threefry(dtype: object) -> bool:
    """Whether keys of this type draw what these rules do."""
    return str(dtype) == "key<fry>" and jax.threefry_partitionable.value


def _joined(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    return high.astype(np.uint64) << 32 | low


def _halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (values >> 32).astype(np.uint32), values.astype(np.uint32)


def _counted(keys: np.ndarray, shape: Axes) -> np.ndarray:
    """Each key's 64 bits for the counters 0, 1, ..., in this shape."""
    size, step = math.prod(shape), max(_WORDS_IN_CACHE // keys.size, 1)
    words = _halves(keys[..., None, :])
    bits = np.empty((*keys.shape[:-1], size, keys.shape[-1]), np.uint64)
    for start in range(0, size, step):
        counters = _halves(np.arange(start, min(start + step, size), dtype=np.uint64)[:, None])
        bits[..., start : start + step, :] = _joined(*threefry(words, *counters))
    return bits.reshape(*keys.shape[:-1], *shape, keys.shape[-1])


def _seed(equation: JaxprEqn, *, impl: object) -> Operation:
    require(is_threefry(dtype_of(equation.outvars[0])), equation)
    return lambda seed: seed.view(f"u{seed.itemsize}").astype(np.uint64)


def _wrap(equation: JaxprEqn, *, impl: object) -> Operation:
    require(is_threefry(dtype_of(equation.outvars[0])), equation)
    return lambda words: _joined(words[..., 0, :], words[..., 1, :])


def _unwrap(equation: JaxprEqn) -> Operation:
    return lambda keys: np.stack(_halves(keys), -2)


def _fold_in(equation: JaxprEqn) -> Operation:
    return lambda keys, data: _joined(*threefry(_halves(keys), 0, data))


def _split(equation: JaxprEqn, *, shape: Axes) -> Operation:
    return lambda keys: _counted(keys, shape)


def _bits(equation: JaxprEqn, *, bit_width: int, shape: Axes, num_streams: int = 1) -> Operation:
    require(bit_width in (32, 64) and num_streams == 1, equation)

    def bits(keys: np.ndarray) -> np.ndarray:
        counted = _counted(keys, shape)
        return counted if bit_width == 64 else np.bitwise_xor(*_halves(counted))

    if equation.primitive.multiple_results:  # A JAX that has streams gives a result for each.
        return lambda keys: [bits(keys)]
    return bits


RULES: dict[str, Rule] = {
    "random_bits": _bits,
    "random_fold_in": _fold_in,
    "random_seed": _seed,
    "random_split": _split,
    "random_unwrap": _unwrap,
    "random_wrap": _wrap,
}
