"""The float64 switches."""

from contextlib import AbstractContextManager

import jax

from jaxreg._core import checks

PRECISIONS = ("float32", "float64")


def enable_float64() -> None:
    """Turn on JAX's 64-bit types for the whole process. Call it before making arrays."""
    jax.config.update("jax_enable_x64", True)


def precision(name: str) -> AbstractContextManager[object]:
    """Turn JAX's 64-bit types on ("float64") or off ("float32") inside a `with` block.

    >>> import jaxreg
    >>> with jaxreg.precision("float32"):
    ...     jaxreg.distributions.t_sf(2.0, 10).dtype
    dtype('float32')
    """
    return jax.enable_x64(checks.option("precision", name, PRECISIONS) == "float64")
