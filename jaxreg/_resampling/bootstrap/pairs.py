"""The pairs (case) bootstrap: rows drawn with replacement within groups, which keep their sizes.

If row i is drawn k_i times, a resample's cross-products are sum(k_i w_i v_i v_i').
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import reductions, steering
from jaxreg._core.algebra import crossprod, finite
from jaxreg._core.batching import take
from jaxreg._core.platforms import sizes
from jaxreg._fitting.batches.own_designs import fit_from_moments, moments_of, one_dataset
from jaxreg._fitting.batches.shared_designs import fit_complete, shared_design
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.dispatch import fit_any
from jaxreg._fitting.moments.grouping import by_row, group_crossprods
from jaxreg._fitting.moments.layout import by_group, products
from jaxreg._fitting.moments.moments import extent_of, from_sums, with_variable
from jaxreg._fitting.moments.outer_products import CentredRows, centred_rows, from_triangles
from jaxreg._fitting.moments.passes import moments_about
from jaxreg._fitting.state import FitState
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
    return spec.n_groups * sum(n_terms(spec)) <= _MAX_FUSED_SUMS


def is_counted(spec: Spec, window: int, prefers_counts: bool) -> bool:
    """Whether a resample is read as how often each row was drawn. A TPU is slow to gather."""
    is_gathered = _has_few_sums(spec) and not prefers_counts and not sizes().multiplied_counts
    fits = window * spec.n_groups * sum(n_terms(spec)) <= _MAX_TABLED_VALUES
    return fits and not (spec.is_sandwich or spec.is_generalized or is_gathered)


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
        self.strata, self._original = Strata(self.rows.group, spec.n_groups), state.moments
        (*x, y), group = self.rows.columns, self.rows.group
        design = self.rows._replace(columns=tuple(x))
        self._of_x = moments_of(spec, design) if self._is_shared else state.moments
        self._centred, self._centre = centred_rows(design, spec.n_groups)
        self._y_centre = finite(state.moments.mean[:, -1])
        self._y = jnp.where(group >= 0, y - by_row(self._y_centre, group), 0)

    def resamples(self, by_counts: bool) -> Callable[[Array], FitState]:
        """The function from a resample's number to its fit."""
        if self._spec.is_generalized:
            return lambda resample: fit_any(self._spec, self._drawn(resample))
        if by_counts:
            return self._by_counts()
        is_fused = _has_few_sums(self._spec) and not self._spec.is_sandwich
        return self._fused() if is_fused else self._refitted

    def jackknife(self) -> Callable[[Array], FitState]:
        """The function from a row to the fit without it."""
        if self._spec.is_generalized:
            positions = jnp.arange(self._y.size)
            return lambda row: fit_any(self._spec, self.rows.only(positions != row))
        n_groups, group, (_, values) = self._spec.n_groups, self.rows.group, self._centred
        weighted, y = self._centred.weighted, self._y
        down, across = np.tril_indices(values.shape[1])
        of_design = group_crossprods(weighted, values, group, n_groups)[:, down, across]
        of_outcome = group_crossprods(
            _outcome_terms(self._centred, y), jnp.ones_like(y), group, n_groups
        )

        def without(row: Array) -> FitState:
            own, own_y = take((self._centred, y), row[None])
            here = (jnp.arange(n_groups) == group[row])[:, None]
            return self._fit(
                of_design - jnp.where(here, own.triangles(), 0),
                of_outcome - jnp.where(here, _outcome_terms(own, own_y), 0),
                self.strata.sizes - here[:, 0],
            )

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

        of_design = by_group(self._centred.triangles())
        of_outcome = by_group(_outcome_terms(self._centred, self._y))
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
        n_groups, (weight, values), group = self._spec.n_groups, self._centred, self.rows.group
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

    def _drawn(self, resample: Array) -> Rows:
        return picked(self.rows, self.strata.draw(self._key, resample))

    def _refitted(self, resample: Array) -> FitState:
        """The original means are near a resample's, so one pass gives its moments."""
        spec, original, rows = self._spec, self._original, self._drawn(resample)
        if self._is_shared:
            controls, design = shared_design(spec, rows._replace(columns=rows.columns[:-1]))
            state, _ = fit_complete(spec, design, rows.columns[-1], self._y_centre)
            return state._replace(controls=controls)
        layout = by_group(rows.group, spec.n_groups)
        moments = moments_about(rows, layout, original.mean, original.count, extent_of(original))
        return fit_from_moments(spec, one_dataset(spec, rows), moments)

    def _fit(self, of_design: Array, of_outcome: Array, count: Array | None = None) -> FitState:
        """From each group's sums of the rows' terms. The design is solved apart from y."""
        spec = self._spec
        square = from_triangles(of_design, self._centred.values.shape[1])
        count = self.strata.sizes if count is None else count
        sums = square[:, 0, 0], self._centre, square[:, 0, 1:], square[:, 1:, 1:]
        design = from_sums(count, *sums, extent_of(self._of_x))
        first, squares = of_outcome[:, 0], of_outcome[:, -1]
        with_y = of_outcome[:, 1:-1] - (design.mean - self._centre) * first[:, None]
        every = with_variable(design, self._y_centre, first, with_y, squares)
        if spec.is_plain and not self._is_shared:
            return FitState(every, spec)
        return FitState.of(spec, every, design)


def _outcome_terms(rows: CentredRows, y: Array) -> Array:
    """A centred outcome's weighted products with the rows' values and with itself."""
    return jnp.column_stack([rows.weighted * y[:, None], rows.weight * y**2])
