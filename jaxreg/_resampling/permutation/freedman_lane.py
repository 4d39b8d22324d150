"""Freedman and Lane's (1983) permutations, y* = X_0 b_0 + P e_0, with the step-down max-T.

X_0 b_0 and e_0 are the fit and the residuals of the null model. All the outcomes get the same
permutations P. After Westfall and Young, each is compared with the largest F* among itself and the
weaker ones.

For the default test and Welch's, e_0 is in units of its group's root mean square. Otherwise a noisy
group's would be outliers among the rest, and would thin the tail of F*. The default's are given
their new group's scale again, so that F* has the few df of F where a small group is noisy.
Before that they get a random mean, that of e_0 with random signs. A fixed one would tie the groups'
means together, which matters once their scales differ. With equal scales the intercept takes it up.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core import loops, platforms
from jaxreg._core.algebra import divide
from jaxreg._core.batching import equal_parts, operand, take, tiled, vectorize_in_blocks
from jaxreg._core.result import Result
from jaxreg._core.status import blank, has_numbers
from jaxreg._core.types import PyTree
from jaxreg._fitting.design.rows import Rows, rows_of
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.fitted_model import model_from
from jaxreg._fitting.least_squares.fitting import fit_complete, fit_dataset, shared_design
from jaxreg._fitting.least_squares.regression import RowFit
from jaxreg._fitting.moments.grouping import by_row, group_sums
from jaxreg._fitting.state import FitState
from jaxreg._inference import hypotheses
from jaxreg._resampling import draws
from jaxreg._resampling.permutation.statistics import (
    ByProducts,
    ByRefitting,
    ModelSpace,
    PermutationStatistic,
    Shuffles,
    TestColumns,
    is_refitted,
    less_projection,
    shifted,
    space_of,
    statistic_of,
)
from jaxreg._resampling.rounds import Portion
from jaxreg._runtime.placement import Placement

RATIOS = {
    "equal_lines": hypotheses.lines_ratio,
    "equal_slopes": hypotheses.slopes_ratio,
    "ancova": hypotheses.adjusted_means_ratio,
}


class PermutationTest(Result):
    """A test by permutation.

    Attributes:
        statistic: The observed F.
        pvalue: (1 + as extreme) / (1 + resamples), which is never zero.
        adjusted_pvalue: Over the outcomes. It is None except from `westfall_young`.
        n_degenerate: The permutations that could not be fitted. They count as extreme.
        status: A `Status` code.
    """

    statistic: Array
    pvalue: Array
    adjusted_pvalue: Array | None
    n_degenerate: Array
    status: Array


class PermutationPlan(NamedTuple):
    """A permutation test's hypothesis and sizes. It is fixed while tracing."""

    spec: Spec
    hypothesis: str
    n_resamples: int
    block_size: int | None
    placement: Placement
    at_once: int
    """Datasets."""


def _for_each(function: Callable[[Array], PyTree], outcomes: Array, at_once: int) -> PyTree:
    return vectorize_in_blocks(function, at_once, {"y": operand(outcomes, 1)})


class Permutations:
    """The `Task` of one family of outcomes: (p, rows), or None for the one among the rows' arrays.

    `incomplete` lists those that may lack a value in a row of the design. A missing value moves
    with the permutation like any other, so they need a design of their own each time.
    """

    def __init__(
        self,
        settings: PermutationPlan,
        key: Array,
        anchors: Array | None,
        outcomes: Array | None,
        incomplete: Array | None,
        *arrays: PyTree,
    ) -> None:
        self.settings, self.key, self.anchors, self.incomplete = settings, key, anchors, incomplete
        self.spec, self.is_single = (spec := settings.spec), outcomes is None
        rows = rows_of(spec, None, *arrays)
        y = rows.columns[-1]
        self.given = rows.without_outcome().only(~jnp.isnan(y) | rows.invalid(spec.n_groups))
        self.outcomes = y[None] if outcomes is None else outcomes.astype(y.dtype)
        self.design, self.order = draws.in_group_order(
            self.given, self.given.used(spec.n_groups), spec.n_groups
        )
        self.root = jnp.sqrt(self.design.weights_of(self.design.group >= 0))
        self.budget = draws.rows_at_once() // settings.at_once
        self.observed = self._by_outcome(self._complete(self.given), self._own(self.given))

    def _by_outcome(
        self, complete: Callable[[Array], PyTree], incomplete: Callable[[Array], PyTree]
    ) -> PyTree:
        at_once = self.budget // len(self.order)
        every = _for_each(complete, self.outcomes, at_once)
        if (which := self.incomplete) is None:
            return every
        some = _for_each(incomplete, self.outcomes[which], at_once // (1 + self.spec.n_controls))
        return jax.tree.map(lambda a, b: a.at[which].set(b), every, some)

    def _judged(self, state: FitState) -> PermutationStatistic:
        model = model_from(state, self.anchors)
        return statistic_of(self.spec, RATIOS[self.settings.hypothesis](model))

    def _complete(self, design: Rows) -> Callable[[Array], PermutationStatistic]:
        _, shared = shared_design(self.spec, design)
        return lambda y: self._judged(fit_complete(self.spec, shared, y)[0])

    def _own(self, design: Rows) -> Callable[[Array], PermutationStatistic]:
        return lambda y: self._judged(fit_dataset(self.spec, design.with_column(y)))

    def _null_model(self) -> tuple[Spec, Rows]:
        """Parallel lines when slopes are under test, and otherwise a single line."""
        n_groups = self.spec.n_groups if self.settings.hypothesis == "equal_slopes" else 1
        group = jnp.minimum(self.design.group, n_groups - 1)
        return self.spec.ordinary._replace(n_groups=n_groups), self.design._replace(group=group)

    def _errors(self, null_columns: Array) -> Array:
        """The null model's residuals, times the roots of the weights, (p, rows).

        F does not change when that model's fit is added back, so they stand in for y.
        """
        spec, rows = self._null_model()

        def complete(y: Array) -> Array:
            y = y[self.order]
            moved = jnp.where(rows.group >= 0, y - y[0], 0)
            return less_projection((self.root * moved)[None], null_columns)[0]

        def incomplete(y: Array) -> Array:
            fitted = RowFit.of(spec, rows.with_column(y[self.order]), 0)
            is_missing = (rows.group >= 0) & (fitted.weights == 0)
            return jnp.where(is_missing, jnp.nan, self.root * fitted.residuals)

        return self._by_outcome(complete, incomplete)

    def _scaled(self, errors: Array) -> tuple[Array, Array]:
        """One outcome's as they are permuted, and what each group then multiplies them by."""
        ones = jnp.ones(self.spec.n_groups, errors.dtype)
        if not self.spec.has_group_variances:
            return errors, ones
        group, is_present = self.design.group, ~jnp.isnan(errors)
        squares, count = (
            group_sums(jnp.where(is_present, terms, 0), group, self.spec.n_groups)
            for terms in (errors**2, jnp.ones_like(errors))
        )
        scales = jnp.sqrt(divide(squares, count))
        scaled = errors / by_row(jnp.where(scales > 0, scales, 1), group)
        if self.spec.covariance != "robust":
            return scaled, ones
        is_used = is_present & (group >= 0)
        mean = divide(jnp.where(is_used, scaled, 0).sum(), count.sum())
        return scaled - is_used * mean, divide(scales, scales.max())

    def _random_sort_keys(self, resample: Array) -> Array:
        """A permutation sorts the used rows by this."""
        sort_keys = draws.words(self.key, resample, len(self.order))
        return jnp.where(self.design.group >= 0, sort_keys, ~jnp.uint32(0))

    def _random_signs(self, sort_keys: Array) -> Array | None:
        """From their last bit, which only breaks ties."""
        if self.spec.covariance != "robust":
            return None
        is_used = (self.design.group >= 0).astype(self.root.dtype)
        return divide(jnp.where(sort_keys & 1, is_used, -is_used), jnp.sqrt(is_used.sum()))

    def _tester(self, null: ModelSpace) -> ByProducts | ByRefitting:
        spec = self.spec
        if is_refitted(spec):
            return ByRefitting(self._complete(self.design), self.root, self.design.group)
        n_free = 0 if self.settings.hypothesis == "ancova" else spec.n_covariates
        return ByProducts(spec, TestColumns.of(spec, null, space_of(spec, self.design, n_free)))

    def _most_permutations(self, tester: ByProducts | ByRefitting) -> int:
        n_rows = len(self.order)
        if self.is_single:
            return self.budget // (8 * n_rows)
        each = n_rows * (tester.width // 2 if isinstance(tester, ByProducts) else 8)
        # With more permutations, fewer outcomes would fit in a CPU's cache beside them.
        return min(self.budget // each, 2**15 if platforms.is_accelerator() else 128)

    def _scores(
        self, tester: ByProducts | ByRefitting, errors: Array, scales: Array, resamples: Array
    ) -> Callable[[Array, Array], Array]:
        """For a tile of errors and their outcomes' positions, (permutations, outcomes)."""
        sort_keys = jax.vmap(self._random_sort_keys)(resamples)
        shuffles = Shuffles(jax.vmap(draws.ranks_of)(sort_keys), self._random_signs(sort_keys))
        if self.is_single:
            _, permuted = lax.sort(
                (sort_keys, jnp.broadcast_to(errors, sort_keys.shape)), num_keys=1
            )
            [permuted] = shifted(permuted[None], shuffles.levels(errors), self.root)
            permuted *= by_row(scales[0], self.design.group)
            return lambda *_: tester.of_permuted(permuted)[:, None]
        of_complete = tester.under(shuffles)
        if (which := self.incomplete) is None:
            return lambda tile, i: of_complete(tile, scales[i])
        of_own = ByRefitting(self._own(self.design), self.root, self.design.group).under(shuffles)
        at_once = self.budget // (2 * sort_keys.size)
        lacking = vectorize_in_blocks(
            lambda row, own: of_own(row[None], own[None])[:, 0],
            at_once,
            {"errors": operand(errors[which], 1), "scales": operand(scales[which], 1)},
        )
        # From 1, as the TPU's compiler crashes on a scatter whose places and values are one range.
        slots = jnp.zeros(len(errors), int).at[which].set(1 + jnp.arange(len(which)))
        return lambda tile, i: jnp.where(
            slots[i] > 0, lacking[slots[i] - 1].T, of_complete(tile, scales[i])
        )

    def measure(self, portion: Portion) -> Array:
        """How many permutations were as extreme, had a lesser outcome that was, and failed, (3, p).

        The outcomes are in the order of their evidence.
        """
        settings, null = self.settings, space_of(*self._null_model(), 0)
        errors, scales = jax.vmap(self._scaled)(self._errors(null.columns()))
        tester, ranking = self._tester(null), self._ranking()
        first, count = portion.of(settings.n_resamples)
        n_blocks, block = equal_parts(count, settings.block_size or self._most_permutations(tester))
        observed = self.observed.score[ranking]
        threshold = observed * (1 - jnp.finfo(observed.dtype).eps ** 0.6)  # Ties are as extreme.
        cut = partial(tiled, most=self.budget // (block * tester.width))
        tiles = cut(errors[ranking], 0), cut(ranking, 0), cut(threshold, jnp.nan)

        def count_block(index: Array) -> Array:
            place = index * block + jnp.arange(block, dtype=jnp.int32)
            is_real = (place < count) & (first + place < settings.n_resamples)
            scores = self._scores(tester, errors, scales, first + place)

            def count_tile(largest: Array, tile: tuple[Array, Array, Array]) -> tuple[Array, Array]:
                return _step_down(largest, scores(*tile[:2]), tile[2], is_real)

            start = jnp.full(block, -1, errors.dtype)
            if len(tiles[0]) == 1:
                return count_tile(start, take(tiles, 0))[1]
            counts = loops.scan(count_tile, start, tiles)[1]
            return lax.collapse(counts.swapaxes(0, 1), 1)[:, : len(errors)]

        return settings.placement.sum_steps(count_block, n_blocks, jnp.int32(n_blocks))

    def _ranking(self) -> Array:
        _, score, status = self.observed
        return jnp.argsort(jnp.where(has_numbers(status), score, -1)).astype(jnp.int32)

    def conclude(self, counts: Array) -> PermutationTest:
        (statistic, _, status), ranking = self.observed, self._ranking()
        pvalue, stepped = (1 + counts[:2]).astype(statistic.dtype) / (1 + self.settings.n_resamples)
        stepped = lax.cummax(jnp.where(has_numbers(status)[ranking], stepped, 0), reverse=True)
        pvalue, stepped, failed = take((pvalue, stepped, counts[2]), jnp.argsort(ranking))
        failed = jnp.where(has_numbers(status), failed, self.settings.n_resamples)
        tests = PermutationTest(
            statistic, blank(status, pvalue), blank(status, stepped), failed, status
        )
        return take(tests, 0)._replace(adjusted_pvalue=None) if self.is_single else tests


def _step_down(
    largest: Array, score: Array, threshold: Array, is_real: Array
) -> tuple[Array, Array]:
    """For a tile of (permutations, outcomes), given each permutation's largest score so far."""
    failed = jnp.isnan(score)
    score = jnp.where(jnp.isnan(threshold), -1, jnp.where(failed, jnp.inf, score))
    so_far = jnp.maximum(lax.cummax(score, 1), largest[:, None])
    flags = jnp.stack([score >= threshold, so_far >= threshold, failed]) & is_real[:, None]
    return so_far[:, -1], flags.sum(1, dtype=jnp.int32)
