"""The interaction term of a focal variable f: the covariates x, f and (x - mean x)(f - mean f)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import checks, reductions
from jaxreg._core.algebra import finite
from jaxreg._core.batching import operand
from jaxreg._core.text import option
from jaxreg._core.types import AnyArray
from jaxreg._fitting.design.data import Data
from jaxreg._fitting.design.spec import Spec
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run


def with_product(x: Array, focal: Array, weights: Array | None) -> tuple[Array, Array]:
    """One dataset's anchors and covariates. The product is about the means, to keep its digits."""
    counts = jnp.isfinite(x) & jnp.isfinite(focal) & (True if weights is None else weights > 0)
    totals = reductions.sums(
        [jnp.where(counts, column, 0) for column in (x, focal, jnp.ones_like(x))]
    )
    anchors = finite(jnp.stack(totals[:2]) / totals[2])
    moved = [jnp.where(jnp.isfinite(a), a - anchor, 0) for a, anchor in zip((x, focal), anchors)]
    return anchors, jnp.stack([x, focal, moved[0] * moved[1]], -1)


def _of_arrays(
    dtype: np.dtype, x: Array, focal: Array, weights: Array | None
) -> tuple[Array, Array]:
    return with_product(x.astype(dtype), focal.astype(dtype), weights)


def focal_spec(of_lines: Spec) -> Spec:
    if of_lines.covariance == "separate":
        raise ValueError(
            f"{option('covariance', 'separate')} needs groups, and a focal variable has none. "
            "Leave it out: the default allows for unequal variances."
        )
    if of_lines.multiple:
        raise ValueError(f"{option('focal')} takes one x. Put the others in {option('adjust')}.")
    return of_lines.with_focal


def with_focal(data: Data, focal: AnyArray) -> Data:
    """With x, the focal variable and their product in place of x."""
    spec, rows = focal_spec(data.spec), data.operands()
    dtype = checks.float_type(data.x, data.y, data.weights, data.adjust, data.size, focal)
    anchors, covariates = run(
        bind(_of_arrays, dtype), x=rows["x"], focal=operand(focal, 1), weights=rows["weights"]
    )
    return data._replace(x=covariates, spec=spec, anchors=anchors)
