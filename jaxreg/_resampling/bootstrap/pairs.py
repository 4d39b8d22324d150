"""The pairs (case) bootstrap: rows drawn with replacement within groups, which keep their sizes.

If row i is drawn k_i times, a resample's cross-products are sum(k_i w_i v_i v_i').

The cluster bootstrap draws G clusters with replacement, and adds up their sums.
A generalised or mixed model is fitted again, with each cluster's rows weighted by its draws.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core import reductions, steering
from jaxreg._core.algebra import crossprod, finite, from_triangles
from jaxreg._fitting.covariance.cluster_sums import cluster_grams, cluster_totals
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.dispatch import estimator_of, fit_any
from jaxreg._fitting.least_squares.fitting import fit_complete, shared_design
from jaxreg._fitting.least_squares.from_sums import Clusters, Parts, fit_sums
from jaxreg._fitting.least_squares.solver import OutcomeSums, centred_outcome
from jaxreg._fitting.linear.design import Design, DesignSums
from jaxreg._fitting.linear.matrix import triangles
from jaxreg._fitting.moments.grouping import by_row, group_crossprods, products
from jaxreg._fitting.moments.moments import extent_of
from jaxreg._fitting.state import FitState
from jaxreg._resampling import draws
from jaxreg._resampling.draws import (
    Strata,
    as_words,
    coin_flips,
    in_group_order,
    picked,
    times_drawn,
)

_MAX_FUSED_SUMS = 36
_MAX_TABLED_VALUES = 2**24


def n_terms(spec: Spec) -> tuple[int, int]:
    """How many sums each group needs of the design, and of an outcome."""
    size = 1 + spec.n_covariates + spec.n_controls
    return size * (size + 1) // 2, size + 1


def _has_few_sums(spec: Spec) -> bool:
    return spec.rests_on_sums and spec.n_groups * sum(n_terms(spec)) <= _MAX_FUSED_SUMS


def is_counted(spec: Spec, window: int, prefers_counts: bool) -> bool:
    """Whether a resample is read as how often each row was drawn. A TPU is slow to gather."""
    is_gathered = _has_few_sums(spec) and not prefers_counts and not draws.most_multiplied()
    fits = window * spec.n_groups * sum(n_terms(spec)) <= _MAX_TABLED_VALUES
    return fits and spec.rests_on_sums and not is_gathered


class Pairs:
    """Single rows as the units, in groups of at most `window` rows.

    `shared` is the mask of used rows if it is the same for many outcomes. The draws and their
    designs then do not depend on the outcome, so `vmap` makes them once.
    """

    lacks_units = False

    def __init__(
        self, rows: Rows, state: FitState, key: Array, shared: Array | None, window: int
    ) -> None:
        self._spec, self._key, self._window = (spec := state.spec), key, window
        self._is_shared = shared is not None
        used = rows.used(spec.n_groups) if shared is None else shared
        self.rows, _ = in_group_order(rows, used, spec.n_groups)
        self.strata, y = Strata(self.rows.group, spec.n_groups), self.rows.columns[-1]
        self._design = Design.of(spec, self.rows.without_outcome())
        self._extent = extent_of(self._design.sums().moments)
        self._y_centre = finite(state.moments.mean[:, -1])
        self._y = jnp.where(self.rows.group >= 0, y - by_row(self._y_centre, self.rows.group), 0)

    def resamples(self, by_counts: bool) -> Callable[[Array], FitState]:
        """The function from a resample's number to its fit."""
        if by_counts:
            return self._by_counts()
        return self._fused() if _has_few_sums(self._spec) else self._refitted

    def _terms(self) -> tuple[Array, Array]:
        """Each row's terms of X'WX, and of X'Wy and y'Wy."""
        values, weights = self._design.matrix.values, self._design.weights
        with_y = (weights * self._y)[:, None] * jnp.column_stack([values, self._y])
        return weights[:, None] * triangles(values), with_y

    def jackknife(self) -> Callable[[Array], FitState]:
        """The function from a row to the fit without it."""
        n_groups, group = self._spec.n_groups, self.rows.group
        if not self._spec.rests_on_sums:
            return lambda row: fit_any(self._spec, self.rows.only(jnp.arange(group.size) != row))
        terms = self._terms()
        sums = [group_crossprods(each, jnp.ones_like(self._y), group, n_groups) for each in terms]

        def without(row: Array) -> FitState:
            is_here = jnp.arange(n_groups) == group[row]
            of_design, of_outcome = (
                whole - jnp.where(is_here[:, None], each[row], 0)
                for whole, each in zip(sums, terms)
            )
            return self._fit(of_design, of_outcome, self.strata.sizes - is_here)

        return without

    def signs(self) -> Callable[[Array], Array]:
        """The function from a resample's number to each row's coin."""
        return lambda resample: coin_flips(self._key, resample, self._y.size)

    def _by_counts(self) -> Callable[[Array], FitState]:
        """The counts of a block of resamples meet the rows' terms in a matrix product."""
        n_groups, window, group = self._spec.n_groups, self._window, self.rows.group
        places = self.strata.starts[:, None] + jnp.arange(window, dtype=jnp.int32)
        is_member = jnp.arange(window) < self.strata.sizes[:, None]

        def by_group(terms: Array) -> Array:
            return jnp.where(is_member[..., None], terms.at[places].get(mode="clip"), 0)

        of_design, of_outcome = map(by_group, self._terms())
        start = window * jnp.maximum(group, 0)

        def resampled(resample: Array) -> FitState:
            drawn = start + self.strata.draw_within(self._key, resample)
            times = times_drawn(drawn, group >= 0, n_groups * window).reshape(n_groups, window)
            totals = partial(jax.vmap(crossprod), times.astype(self._y.dtype))
            if self._spec.n_controls:
                return self._fit(totals(of_design), totals(of_outcome))
            # With a product for each kind of sum, no outcome's have to be transposed.
            kinds = [totals(terms) for terms in jnp.unstack(of_outcome, axis=-1)]
            return self._fit(totals(of_design), jnp.stack(kinds, -1))

        return resampled

    def _fused(self) -> Callable[[Array], FitState]:
        """For a few sums, one pass over the drawn rows is quicker."""
        n_groups, group = self._spec.n_groups, self.rows.group
        weight, values = self._design.weights, self._design.matrix.values
        weights = None if self.rows.weights is None else weight
        centred = Rows((*jnp.unstack(values[:, 1:], axis=1), self._y), group, weights)
        members = (group == jnp.arange(n_groups)[:, None]).astype(weight.dtype)
        # XLA would centre a row again each time that it is drawn.
        centred, members = steering.stored((centred, members), as_words(self._key)[0])

        def terms(rows: Rows, member: Array) -> list[Array]:
            weight = member if rows.weights is None else member * rows.weights
            columns = [jnp.ones((), weight.dtype), *rows.columns]
            return products([weight * column for column in columns], columns)[weights is None :]

        def resampled(resample: Array) -> FitState:
            drawn = picked(centred, self.strata.draw(self._key, resample))
            # All the groups in one loop keep the processor's adders busy.
            totals = reductions.sums([term for own in members for term in terms(drawn, own)])
            sums = jnp.stack(totals).reshape(n_groups, -1)
            if weights is None:
                sums = jnp.column_stack([self.strata.sizes.astype(sums.dtype), sums])
            return self._fit(*jnp.split(sums, n_terms(self._spec)[:1], 1))

        return resampled

    def _refitted(self, resample: Array) -> FitState:
        spec, rows = self._spec, picked(self.rows, self.strata.draw(self._key, resample))
        if not self._is_shared:
            return fit_any(spec, rows)
        _, design = shared_design(spec, rows.without_outcome())
        return fit_complete(spec, design, rows.columns[-1])[0]

    def _fit(self, of_design: Array, of_outcome: Array, count: Array | None = None) -> FitState:
        """From each group's sums of the rows' terms. The design is solved apart from y."""
        gram = from_triangles(of_design, self._design.matrix.n_columns)
        count = self.strata.sizes if count is None else count
        design = DesignSums.of(self._design.basis, gram, count, self._extent)
        outcome = OutcomeSums(self._y_centre, of_outcome[:, :-1], of_outcome[:, -1])
        return fit_sums(self._spec, design, outcome)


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
