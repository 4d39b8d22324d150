"""One dataset's bootstrap and jackknife models."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core import reductions
from jaxreg._core.algebra import divide
from jaxreg._fitting.influence import influence
from jaxreg._fitting.layout import Scattered, by_group, products, symmetric
from jaxreg._fitting.model import Model, Sums, read_meat, read_sums
from jaxreg._fitting.moments import extent_of, from_sums, without_row
from jaxreg._fitting.passes import deviations, moments_about
from jaxreg._fitting.rows import Rows, Spec
from jaxreg._resampling.draws import Strata, words

SCHEMES = ("pairs", "residual", "wild")
_MAX_FUSED_SUMS = 36


def in_group_order(rows: Rows, used: Array, n_groups: int) -> tuple[Rows, Array]:
    """The used rows sorted by group and the rest last as padding, and the order that does it."""
    group = jnp.where(used, rows.group, n_groups).astype(jnp.int32)
    group, order = lax.sort((group, jnp.arange(group.size, dtype=jnp.int32)), num_keys=1)
    return picked(rows, order)._replace(group=jnp.where(group < n_groups, group, -1)), order


def picked(rows: Rows, index: Array) -> Rows:
    """The values of other rows, in the same groups."""

    def pick(column: Array) -> Array:
        return column.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    weights = None if rows.weights is None else pick(rows.weights)
    return Rows(tuple(map(pick, rows.columns)), rows.group, weights)


def used_rows(rows: Rows, n_groups: int) -> Array:
    return rows.present() & (rows.group >= 0) & (rows.group < n_groups)


def fitted_and_errors(rows: Rows, model: Model) -> tuple[Array, Array]:
    """A residual is smaller than its error by the root of 1 - leverage."""
    cells = Scattered(rows.group, (model.spec.n_groups,))
    of_rows = influence(rows, cells, model.moments, model.classical.lines)
    errors = jnp.where(of_rows.room > 0, of_rows.residual / jnp.sqrt(of_rows.room), 0)
    return rows.columns[-1] - of_rows.residual, errors


def heads(key: Array, resample: Array, size: int) -> Array:
    return words(key, resample, size) >> 31 == 1


def draws_counts(scheme: str, spec: Spec, is_shared: bool) -> bool:
    """Whether a resample is how often each row is drawn, which many outcomes can then share."""
    return is_shared and scheme == "pairs" and not spec.is_sandwich


class Resampler:
    """Draws within groups, so every resample has the original group sizes.

    `shared` is the mask of used rows if it is the same for many outcomes. The draws then do not
    depend on the outcome, and under `vmap` they are made once.
    """

    def __init__(self, rows: Rows, spec: Spec, key: Array, shared: Array | None) -> None:
        self.sums, self._key, self._is_shared = read_sums(spec, rows), key, shared is not None
        used = used_rows(rows, spec.n_groups) if shared is None else shared
        self.rows, _ = in_group_order(rows, used, spec.n_groups)
        self._cells = Scattered(self.rows.group, (spec.n_groups,))
        self.strata, self.lacks_clusters = Strata(self.rows.group, spec.n_groups), False

    def scheme(self, name: str) -> Callable[[Array], Sums]:
        """The function from a resample's number to its sums."""
        if name != "pairs":
            return self._from_residuals(name)
        spec = self.sums.spec
        few_sums = spec.n_groups * len(self.rows.columns) ** 2 <= _MAX_FUSED_SUMS
        if draws_counts(name, spec, self._is_shared) or (few_sums and not spec.is_sandwich):
            return self._from_sums()
        return lambda resample: self._refit(picked(self.rows, self._draw(resample)))

    def without(self, row: Array) -> Sums:
        """The jackknife sums, by taking the row out of the moments."""
        weight = 1 if self.rows.weights is None else self.rows.weights[row]
        values = jnp.stack([column[row] for column in self.rows.columns])
        moments = without_row(self.sums.moments, self.rows.group[row], weight, values)
        return Sums(moments, None, self.sums.spec)

    def _draw(self, resample: Array) -> Array:
        return self.strata.draw(self._key, resample)

    def _refit(self, rows: Rows) -> Sums:
        """The original means are near a resample's, so one pass gives its moments."""
        original, spec = self.sums.moments, self.sums.spec
        layout = by_group(rows.group, spec.n_groups)
        moments = moments_about(rows, layout, original.mean, original.count, extent_of(original))
        return Sums(moments, read_meat(rows, layout, moments, spec), spec)

    def _from_sums(self) -> Callable[[Array], Sums]:
        """Pairs resampling on rows that are centred and cleaned once, ahead of all the draws."""
        original, spec, k = self.sums.moments, self.sums.spec, len(self.rows.columns)
        moved, weights = deviations(self.rows, self._cells, original.mean)
        is_weighted = self.rows.weights is not None
        centred = Rows(tuple(moved), self.rows.group, weights if is_weighted else None)
        member = (self.rows.group == jnp.arange(spec.n_groups)[:, None]).astype(weights.dtype)

        def terms(rows: Rows, member: Array) -> list[Array]:
            weight = member if rows.weights is None else member * rows.weights
            first = [weight * column for column in rows.columns]
            return first + products(first, rows.columns) + [weight] * is_weighted

        table = jnp.stack(terms(centred, member)) if self._is_shared else None

        def resampled(resample: Array) -> Sums:
            index = self._draw(resample)
            if table is None:  # All the groups in one loop keep the processor's adders busy.
                drawn = picked(centred, index)
                totals = reductions.sums(
                    [term for in_group in member for term in terms(drawn, in_group)]
                )
                sums = jnp.stack(totals).reshape(spec.n_groups, -1).T
            else:  # How often each row is drawn, times its terms: one matmul for all outcomes.
                times = jnp.zeros_like(member[0]).at[index].add(self._cells.member())
                sums = jnp.matmul(table, times, precision=lax.Precision.HIGHEST)
            weight = sums[-1] if is_weighted else original.weight
            first, second = sums[:k].T, symmetric(jnp.unstack(sums[k:]), k)
            moments = from_sums(
                original.count, weight, original.mean, first, second, extent_of(original)
            )
            return Sums(moments, None, spec)

        return resampled

    def _from_residuals(self, name: str) -> Callable[[Array], Sums]:
        rows, cells, model = self.rows, self._cells, self.sums.solved()
        fitted, error = fitted_and_errors(rows, model)
        if name == "wild":

            def wild(resample: Array) -> Sums:
                flipped = jnp.where(heads(self._key, resample, error.size), error, -error)
                return self._refit(rows.with_outcome(fitted + flipped))

            return wild
        root = 1.0 if rows.weights is None else jnp.sqrt(jnp.where(cells.member(), rows.weights, 1))
        scaled = error * root
        scaled -= cells.spread(divide(cells.sums([scaled])[0], model.moments.count))
        return lambda b: self._refit(rows.with_outcome(fitted + scaled[self._draw(b)] / root))
