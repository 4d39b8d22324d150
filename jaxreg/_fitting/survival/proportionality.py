"""Grambsch and Therneau's (1994) test of proportional hazards, as R's cox.zph makes it with ranks.

It is the score test that b(t) = b + c g(t) has c = 0, where g is the rank of the time. The score is
the sum of g times the Schoenfeld residuals. If the fit has a sandwich, then so has the test.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.algebra import crossprod, divide, invert, matmul, matvec
from jaxreg._fitting.covariance.solution import Drift
from jaxreg._fitting.design.factors import Factor
from jaxreg._fitting.survival.likelihood import Hazards


def _ranks(time: Array, hazards: Hazards) -> Array:
    """Tied times share their mean rank. They are centred on the events, and scaled to under 1."""
    is_used, weight = hazards.data.weight > 0, hazards.data.event_weight
    ordered = jnp.sort(jnp.where(is_used, time, jnp.inf))
    below, up_to = (jnp.searchsorted(ordered, time, side=side) for side in ("left", "right"))
    ranks = divide((below + up_to).astype(time.dtype), 2 * is_used.sum(dtype=time.dtype))
    return ranks - divide((weight * ranks).sum(), weight.sum())


def drift_of(
    hazards: Hazards, time: Array, offsets: Array, is_robust: bool, cluster: Factor | None
) -> Drift:
    """`time` and `cluster` are in the timeline's order.

    X has the controls less their groups' means, and `offsets` are those less the first's, (g, c).
    """
    hazards, time, offsets = jax.lax.stop_gradient((hazards, time, offsets))
    g, inverse = _ranks(time, hazards), hazards.inverse()
    between, _ = hazards.information(g)
    information, squares = hazards.information(g**2)
    covariance = information - inverse.between_rows(between)
    is_kept = hazards.data.columns.inverted(covariance, squares).is_kept
    if is_robust:
        scores = g[:, None] * hazards.schoenfeld() - hazards.exposures(g)
        scores -= matmul(hazards.row_scores(), inverse.times_rows(between).T)
        if cluster is not None:
            scores = jax.ops.segment_sum(scores, cluster.codes, cluster.count)
        covariance = crossprod(scores, scores)

    n_lines = len(squares) - offsets.shape[1]
    is_control = np.arange(len(squares)) >= n_lines
    to_levels = matmul(offsets.T, hazards.data.columns.to_groups[:, 0])
    uncentred = jnp.eye(len(squares), dtype=g.dtype) + jnp.pad(to_levels, ((n_lines, 0), (0, 0)))
    covariance = matmul(matmul(uncentred, covariance), uncentred.T)
    is_tested = is_kept & np.stack([~is_control, is_control])
    of_each = invert(jnp.where(is_tested[:, None] & is_tested[..., None], covariance, 0))
    score = jnp.where(is_tested, matvec(uncentred, hazards.score(g)), 0)
    return Drift(of_each.quadratic(score), of_each.rank.astype(score.dtype))
