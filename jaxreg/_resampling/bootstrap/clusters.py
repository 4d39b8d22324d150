"""The cluster bootstrap: G clusters drawn with replacement, whose moments are added up.

A generalised or mixed model is fitted again, with each cluster's rows weighted by its draws.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.batching import take
from jaxreg._fitting.batches.cluster_moments import cluster_moments, drawn_clusters, fit_clusters
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.generalized.fitting import fit_generalized
from jaxreg._fitting.mixed.fitting import fit_mixed
from jaxreg._fitting.moments.moments import Moments, without
from jaxreg._fitting.state import FitState
from jaxreg._resampling.draws import Strata, coin_flips, times_drawn


class ClusterPairs:
    """Whole clusters as the units: drawn within groups if each lies in one, or else from all."""

    def __init__(self, rows: Rows, state: FitState, key: Array) -> None:
        self._original, self._key, n_groups = state, key, state.spec.n_groups
        self.rows, parts = rows.only(rows.used(n_groups)), cluster_moments(rows, state.spec)
        in_group = parts.count > 0
        stratum = jnp.where((in_group.sum(1) <= 1).all(), in_group.argmax(1), 0)
        stratum = jnp.where(in_group.any(1), stratum, n_groups).astype(jnp.int32)
        positions = jnp.arange(stratum.size, dtype=jnp.int32)
        stratum, self._order = lax.sort((stratum, positions), num_keys=1)
        self.strata = Strata(jnp.where(stratum < n_groups, stratum, -1), n_groups)
        self.lacks_units = (in_group.sum(0) == 1).any()
        self._parts = take(parts, self._order)

    def resamples(self) -> Callable[[Array], FitState]:
        """The function from a resample's number to its fit."""

        def resampled(resample: Array) -> FitState:
            drawn = self.strata.draw(self._key, resample)
            times = times_drawn(drawn, self.strata.codes >= 0, drawn.size)
            if self._original.spec.is_iterative:
                return self._refitted(times)
            return self._fit(drawn_clusters(self._parts, times), times)

        return resampled

    def jackknife(self) -> Callable[[Array], FitState]:
        """The function from a cluster to the fit without it."""
        every = self._original.all_moments()

        def left_out(cluster: Array) -> FitState:
            times = (jnp.arange(self._order.size) != cluster).astype(jnp.int32)
            if self._original.spec.is_iterative:
                return self._refitted(times)
            return self._fit(without(every, take(self._parts, cluster)), times)

        return left_out

    def signs(self) -> Callable[[Array], Array]:
        """The function from a resample's number to each row's coin, which is its cluster's."""
        assert self.rows.cluster is not None
        place = jnp.argsort(self._order)[self.rows.cluster.codes]
        return lambda resample: coin_flips(self._key, resample, self._order.size)[place]

    def _refitted(self, times: Array) -> FitState:
        spec = self._original.spec
        refit = fit_mixed if spec.is_mixed else fit_generalized
        return refit(spec, self.rows, times=times[jnp.argsort(self._order)])

    def _fit(self, moments: Moments, times: Array) -> FitState:
        spec = self._original.spec
        if spec.is_clustered:
            return fit_clusters(spec, moments, self._parts, times)
        return FitState.of(spec, moments)
