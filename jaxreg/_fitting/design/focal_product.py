"""From a focal variable to the covariates of its model."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxreg._core import checks, reductions
from jaxreg._core.algebra import finite
from jaxreg._core.batching import operand
from jaxreg._core.text import option
from jaxreg._fitting.design.data import Data, check_indexes, checked_data
from jaxreg._fitting.design.factors import Absorb, LevelCounts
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
            f"{option('covariance', 'separate')} needs groups, and a focal variable has none. For "
            f"unequal variances use {option('covariance', 'HC3')}."
        )
    if of_lines.multiple:
        raise ValueError(f"{option('focal')} takes one x. Put the others in {option('adjust')}.")
    return of_lines.with_focal


def checked_focal_data(
    x: ArrayLike,
    y: ArrayLike,
    focal: ArrayLike,
    weights: ArrayLike | None,
    adjust: ArrayLike | None,
    covariance: str,
    cluster: ArrayLike | None,
    n_clusters: int | None,
    absorb: Absorb = None,
    n_levels: LevelCounts = None,
    multiple: bool = False,
) -> Data:
    check_indexes(multiple, x=x, y=y, focal=focal, weights=weights, adjust=adjust, cluster=cluster)
    values = checks.array("focal", focal)
    group = np.zeros(checks.same_rows(y=checks.array("y", y).shape, focal=values.shape), np.int32)
    design = weights, adjust, covariance, cluster, n_clusters, absorb, n_levels
    data = checked_data(x, y, group, 2, *design, multiple=multiple)
    spec, rows = focal_spec(data.spec), data.operands()
    dtype = checks.float_type(data.x, data.y, data.weights, data.adjust, values)
    anchors, covariates = run(
        bind(_of_arrays, dtype), x=rows["x"], focal=operand(values, 1), weights=rows["weights"]
    )
    return data._replace(x=covariates, spec=spec, anchors=anchors)
