"""Adjusting p-values for multiple tests."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import checks
from jaxreg._core.batching import operand, vectorize
from jaxreg._core.choices import Correction
from jaxreg._core.ordinals import to_ordinal
from jaxreg._core.types import ArrayLike
from jaxreg._runtime.compilation import bind, compiled
from jaxreg._runtime.engine import is_on_host, run_to_host
from jaxreg._runtime.padding import padded_with_nan

METHODS = {
    "bonferroni": "Bonferroni",
    "holm": "Holm",
    "bh": "Benjamini-Hochberg",
    "by": "Benjamini-Yekutieli",
}


def adjust_pvalues(pvalues: ArrayLike, *, method: Correction = "holm", axis: int = -1) -> Array:
    """Adjust along `axis`. NaN stays NaN and is not counted as a test, and nor is p outside [0, 1].

    "bonferroni" and "holm" control the family-wise error rate. "bh" (Benjamini-Hochberg) controls
    the false discovery rate, and "by" (Benjamini-Yekutieli) does so under any dependence.

    Args:
        pvalues: Along `axis`, one family of tests.
        method: "holm", "bonferroni", "bh" or "by".
        axis: The axis along which a family lies.

    >>> import jaxreg
    >>> print(jaxreg.adjust_pvalues([0.01, 0.04, float("nan")]))
    [0.02 0.04  nan]
    """
    values = checks.array("pvalues", pvalues)
    if not -values.ndim <= axis < values.ndim:
        raise ValueError(f"pvalues has shape {values.shape}, which has no axis {axis}.")
    adjust = bind(_adjust_family, checks.option("method", method, METHODS))
    if not is_on_host(values) or not values.size:
        return _adjust_in_place(values, adjust, axis)
    families = padded_with_nan(np.moveaxis(np.asarray(values), axis, -1), -1)
    adjusted = np.asarray(run_to_host(adjust, pvalues=operand(families, 1)))[
        ..., : values.shape[axis]
    ]
    return jax.device_put(np.moveaxis(adjusted, -1, axis))


@compiled(1, 2)
def _adjust_in_place(pvalues: Array, adjust: Callable[[Array], Array], axis: int) -> Array:
    """For arrays that are traced, sharded or on an accelerator."""
    adjusted = vectorize(adjust, pvalues=operand(jnp.moveaxis(pvalues, axis, -1), 1))
    return jnp.moveaxis(adjusted, -1, axis)


def _adjust_family(method: str, p: Array) -> Array:
    p = p.astype(checks.float_type(p))
    valid = (p >= 0) & (p <= 1)
    m = valid.sum().astype(p.dtype)
    if method == "bonferroni":
        adjusted = m * p
    else:
        filled, rank = jnp.where(valid, p, jnp.inf), jnp.arange(1, p.size + 1, dtype=p.dtype)
        order = jnp.argsort(to_ordinal(lax.stop_gradient(filled)), stable=False)
        if method == "holm":
            stepped = holm_steps(filled[order], m)
        else:
            factor = jnp.where(rank <= m, 1 / rank, 0).sum() if method == "by" else 1
            stepped = step_up(filled[order], m * factor)
        adjusted = p.at[order].set(stepped)
    return jnp.where(valid, jnp.minimum(adjusted, 1), jnp.nan)


def holm_steps(smallest: Array, n_tests: Array) -> Array:
    """Holm's adjustment, not yet cut at 1, of a family's smallest p-values in ascending order."""
    n_left = n_tests - jnp.arange(smallest.size, dtype=smallest.dtype)
    return lax.cummax(jnp.maximum(n_left, 1) * smallest)


def step_up(smallest: Array, n_tests: Array) -> Array:
    """Benjamini and Hochberg's adjustment of the same. Without the others it is an upper bound."""
    rank = jnp.arange(1, smallest.size + 1, dtype=smallest.dtype)
    return lax.cummin(smallest * n_tests / rank, reverse=True)
