"""The cluster bootstrap: G clusters drawn with replacement, whose sums are added up.

A generalised or mixed model is fitted again, with each cluster's rows weighted by its draws.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._fitting.covariance.clusters import cluster_grams, cluster_totals
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.dispatch import estimator_of
from jaxreg._fitting.least_squares.from_sums import Clusters, Parts, fit_sums
from jaxreg._fitting.least_squares.solver import OutcomeSums, centred_outcome
from jaxreg._fitting.linear.design import Design
from jaxreg._fitting.linear.sums import DesignSums
from jaxreg._fitting.moments.moments import extent_of
from jaxreg._fitting.state import FitState
from jaxreg._resampling.draws import Strata, coin_flips, times_drawn


class ClusterPairs:
    """Whole clusters as the units: drawn within groups if each lies in one, or else from all."""

    def __init__(self, rows: Rows, state: FitState, key: Array) -> None:
        self._original, self._key, n_groups = state, key, state.spec.n_groups
        self.rows = rows.only(rows.used(n_groups))
        assert rows.cluster is not None
        self._design = design = Design.of(state.spec, self.rows.design())
        matrix, weights, cluster = design.matrix, design.weights, rows.cluster
        y, self._y_centre = centred_outcome(matrix, weights, rows.columns[-1])
        self._parts = Parts(
            n_rows=cluster_totals(matrix, cluster, (weights > 0).astype(jnp.int32)),
            gram=cluster_grams(matrix, cluster, weights),
            products=matrix.products_by(cluster, weights * y),
            squares=cluster_totals(matrix, cluster, weights * y**2),
        )
        in_group = self._parts.n_rows > 0
        stratum = jnp.where((in_group.sum(1) <= 1).all(), in_group.argmax(1), 0)
        stratum = jnp.where(in_group.any(1), stratum, n_groups).astype(jnp.int32)
        positions = jnp.arange(stratum.size, dtype=jnp.int32)
        stratum, self._order = lax.sort((stratum, positions), num_keys=1)
        self.strata = Strata(jnp.where(stratum < n_groups, stratum, -1), n_groups)
        self.lacks_units = (in_group.sum(0) == 1).any()
        self._place = jnp.argsort(self._order)

    def resamples(self) -> Callable[[Array], FitState]:
        """The function from a resample's number to its fit."""

        def resampled(resample: Array) -> FitState:
            drawn = self.strata.draw(self._key, resample)
            return self._fit(times_drawn(drawn, self.strata.codes >= 0, drawn.size))

        return resampled

    def jackknife(self) -> Callable[[Array], FitState]:
        """The function from a cluster to the fit without it."""
        positions = jnp.arange(self._order.size)
        return lambda cluster: self._fit((positions != cluster).astype(jnp.int32))

    def signs(self) -> Callable[[Array], Array]:
        """The function from a resample's number to each row's coin, which is its cluster's."""
        assert self.rows.cluster is not None
        place = self._place[self.rows.cluster.codes]
        return lambda resample: coin_flips(self._key, resample, self._order.size)[place]

    def _fit(self, times: Array) -> FitState:
        """With each cluster, in the order of the strata, there so many times."""
        spec, times = self._original.spec, times[self._place]
        fit_drawn = estimator_of(spec).fit_drawn
        if fit_drawn is not None:
            return fit_drawn(spec, self.rows, times)
        clusters = Clusters(self._parts, times.astype(self._y_centre.dtype))
        count, gram, products, squares = self._parts.drawn(clusters.times)
        design = DesignSums.of(self._design.basis, gram, count, extent_of(self._original.moments))
        return fit_sums(spec, design, OutcomeSums(self._y_centre, products, squares), clusters)
