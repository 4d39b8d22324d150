"""Exact counts past 2^31 without 64-bit types."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import DTypeLike

from jaxreg._core import checks, reductions
from jaxreg._core.result import Result
from jaxreg._core.settings import numpy_promotion
from jaxreg._core.types import AnyArray, as_constant

_WRAP = 2.0**32


class Count(Result):
    """An integer held twice: exactly modulo 2^32, and roughly as a float.

    Sums and products act on both. Together they fix the integer while the float is within 2^31
    of it, which float32 is for any count up to about 10^15.
    """

    wrapped: Array
    rough: Array

    @staticmethod
    def of(values: Array) -> "Count":
        """From 32-bit integers, or from floats that are whole and not negative."""
        if jnp.issubdtype(values.dtype, jnp.floating):
            wrapped = (values - _WRAP * jnp.floor(values / _WRAP)).astype(jnp.uint32)
        else:
            wrapped = lax.bitcast_convert_type(values.astype(jnp.int32), jnp.uint32)
        return Count(wrapped, values.astype(float))

    @staticmethod
    def known(number: int, dtype: DTypeLike = float) -> "Count":
        rough = np.array(number, jax.dtypes.canonicalize_dtype(dtype))
        return Count(as_constant(np.array(number % 2**32, np.uint32)), as_constant(rough))

    @staticmethod
    def total(values: Array) -> "Count":
        counts = Count.of(values.ravel())
        return Count(counts.wrapped.sum(dtype=jnp.uint32), reductions.sums([counts.rough])[0])

    def __add__(self, other: "Count") -> "Count":
        return Count(self.wrapped + other.wrapped, self.rough + other.rough)

    def __sub__(self, other: "Count") -> "Count":
        return Count(self.wrapped - other.wrapped, self.rough - other.rough)

    def __mul__(self, other: "Count") -> "Count":
        return Count(self.wrapped * other.wrapped, self.rough * other.rough)

    def refreshed(self) -> "Count":
        """The same count, without the rounding that a long run of sums would gather."""
        return Count(self.wrapped, self.value())

    def value(self) -> Array:
        """The nearest float. Its sign is always right, and so are small values."""
        small = lax.bitcast_convert_type(self.wrapped, jnp.int32).astype(self.rough.dtype)
        return small + _WRAP * jnp.round((self.rough - small) / _WRAP)

    @numpy_promotion()
    def exact(self) -> AnyArray:
        """As float64. With 64-bit types off that is a NumPy value, or float32 while tracing."""
        if self.rough.dtype == np.float64:
            return self.rough
        if checks.is_traced(self):
            return self.value()
        wrapped, rough = np.asarray(self.wrapped, float), np.asarray(self.rough, float)
        return wrapped + _WRAP * np.round((rough - wrapped) / _WRAP)

    def whole(self) -> AnyArray:
        """As `exact`, but in int64 wherever that is float64."""
        exact = self.exact()
        if exact.dtype != np.float64:
            return exact
        with jax.enable_x64(True):  # A result may be read after its `precision` block has ended.
            return exact.astype(np.int64)
