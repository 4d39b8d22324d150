"""The one door to the sandwiches, for any estimator's model matrix and weights."""

import jax.numpy as jnp
from jax import Array

from jaxreg._fitting.covariance.cluster_sums import ClusterSums
from jaxreg._fitting.covariance.clusters import ClusterInfluence
from jaxreg._fitting.covariance.sandwich import RowInfluence
from jaxreg._fitting.design.factors import Factor
from jaxreg._fitting.design.spec import Variant
from jaxreg._fitting.linear.design import DesignSums
from jaxreg._fitting.linear.factorisation import Factorisation
from jaxreg._fitting.linear.matrix import ModelMatrix

UnitInfluence = RowInfluence | ClusterInfluence
"""Its `errors` takes the residuals, and gives the `Solution` its robust covariance."""


def influence_of(
    variant: Variant,
    sums: DesignSums,
    design: Factorisation,
    matrix: ModelMatrix,
    weights: Array,
    cluster: Factor | None,
    *,
    times: Array | None = None,
    n_nested: Array | int = 0,
) -> UnitInfluence | None:
    """None unless the covariance is a sandwich. `times` counts a cluster's draws in a resample."""
    if not (spec := variant.spec).is_robust:
        return None
    if spec.is_sandwich or cluster is None:
        return RowInfluence.of(variant, sums, design, matrix, weights)
    times = jnp.ones(cluster.count, weights.dtype) if times is None else times
    of_clusters = ClusterSums.of_rows(spec, design, matrix, weights, cluster, times)
    return ClusterInfluence.of(design, of_clusters, cluster, n_nested)
