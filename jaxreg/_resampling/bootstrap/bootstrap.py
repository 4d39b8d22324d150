"""Efron's bootstrap: the distribution of T(data) is estimated by that of T(resample).

Each dataset has replicates T*_1, ..., T*_B. The percentile interval is their quantiles
(q_low, q_high), and the basic one is (2T - q_high, 2T - q_low).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxreg._core import checks
from jaxreg._core.batching import Operand, operand
from jaxreg._core.choices import CurveKind, Interval, Scheme
from jaxreg._core.precision import under_callers_setting
from jaxreg._core.result import Result
from jaxreg._core.settings import numpy_promotion
from jaxreg._core.sorting import quantiles
from jaxreg._core.status import Status, blank, first_status, worst
from jaxreg._core.types import ArrayLike, PyTree
from jaxreg._fitting.design.arguments import ClusterOptions, checked_data, spelled_out
from jaxreg._fitting.design.curves import N_KNOTS
from jaxreg._fitting.design.data import Data
from jaxreg._fitting.design.rows import Rows, rows_of
from jaxreg._fitting.dispatch import fit_any
from jaxreg._fitting.fitted_model import FittedModel, model_from
from jaxreg._fitting.state import Fit, FitState
from jaxreg._inference.t_tests import Effect
from jaxreg._resampling import draws
from jaxreg._resampling.bootstrap import intervals
from jaxreg._resampling.bootstrap.intervals import NullRatios, WithErrors
from jaxreg._resampling.bootstrap.plan import Plan, Resamples, checked_plan, run
from jaxreg._resampling.rounds import Portion
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.placement import Devices


class Bootstrap(Result):
    """Every field but `status` has the structure of the statistic, behind the dataset axes.

    Attributes:
        estimate: The statistic of the data.
        stderr, low, high: From the resamples that are not degenerate; NaN if too few are left.
        n_degenerate: Resamples left out because they could not be fitted or the statistic was
            not finite. The interval describes only the others.
        replicates: If asked for, with resamples on a new last axis and NaN for degenerate ones.
        status: That of the original fit, unless the statistic does not need the line that it lacks.
            It is LOST_RESAMPLES if a share above alpha was degenerate for any part of the
            statistic. The numbers are then kept, but the interval is likely to be too narrow.
    """

    estimate: PyTree
    stderr: PyTree
    low: PyTree
    high: PyTree
    n_degenerate: PyTree
    replicates: PyTree
    status: Array


class BootstrapSettings(NamedTuple):
    """The statistic T, and the kind of interval. It is fixed while tracing."""

    statistic: Callable[[FittedModel], PyTree]
    interval: str
    keep_replicates: bool = False

    def is_under_nulls(self, scheme: str) -> bool:
        return self.interval == "studentized" and scheme == "wild"

    def n_fits(self, scheme: str) -> int:
        """About how often a resample is fitted."""
        return 4 if self.is_under_nulls(scheme) else 1


class _Measured(NamedTuple):
    """The replicates, and what else their interval needs, as (statistics, resamples or units)."""

    replicates: Array
    stderrs: Array | None = None
    jackknifed: Array | None = None
    under_nulls: NullRatios | None = None


def _lacks_a_line(status: Array) -> Array:
    causes = (
        Status.TOO_FEW_ROWS,
        Status.CONSTANT_COVARIATE,
        Status.COLLINEAR,
        Status.TOO_FEW_CLUSTERS,
        Status.SLOPES_ONLY,
        Status.SEPARATION,
        Status.LONE_ROW,
    )
    return (status == jnp.array(causes, status.dtype)).any()


def _estimates_and_errors(effects: PyTree) -> tuple[PyTree, PyTree]:
    def field(name: str, effect: object) -> Array:
        if not isinstance(effect, Effect):
            raise TypeError(
                'interval="studentized" needs each resample\'s standard error, so the statistic '
                "must return an Effect, as jaxreg.slope_difference does, or several in a dict or "
                "list. For plain numbers leave it out."
            )
        return getattr(effect, name)

    of_effects = partial(jax.tree.map, is_leaf=lambda node: isinstance(node, Effect))
    estimates, errors = (
        of_effects(partial(field, name), effects) for name in ("estimate", "stderr")
    )
    return estimates, errors


class BootstrapTask:
    """The `Task` of one dataset's bootstrap."""

    def __init__(
        self,
        settings: BootstrapSettings,
        plan: Plan,
        key: Array,
        shared: Array | None,
        anchors: Array | None,
        alpha: Array,
        *arrays: PyTree,
    ) -> None:
        self._settings, self._plan = settings, plan
        self._resamples = Resamples(
            plan, rows := rows_of(plan.spec, None, *arrays), key, shared, anchors
        )
        self._dtype = rows.columns[0].dtype
        self._alpha = jnp.asarray(alpha, self._dtype)
        # The data, the resamples and the jackknife share this trace.
        self._evaluated = jax.jit(lambda state: self._evaluate(state))
        self._estimate, errors, self._status = self._evaluated(self._resamples.state)
        values, self._unflatten = ravel_pytree(self._estimate)
        self._observed = WithErrors(values, ravel_pytree(errors)[0])

    def _evaluate(self, state: FitState) -> tuple[PyTree, PyTree, Array]:
        """The statistic, its standard errors if they are needed, and the fit's status."""
        model = self._resamples.model(state)
        values, errors = self._settings.statistic(model), None
        if self._settings.interval == "studentized":
            values, errors = _estimates_and_errors(values)
        # A group without a line leaves some statistics, such as ANCOVA. The others are NaN anyway.
        status = jnp.where(_lacks_a_line(model.status), Status.OK.value, model.status)
        values, errors = jax.tree.map(
            lambda leaf: blank(status, jnp.asarray(leaf, self._dtype)), (values, errors)
        )
        return values, errors, model.status

    def _flat(self, state: FitState) -> WithErrors:
        values, errors, _ = self._evaluated(state)
        return WithErrors(ravel_pytree(values)[0], ravel_pytree(errors)[0])

    def measure(self, portion: Portion) -> _Measured:
        resamples, interval = self._resamples, self._settings.interval
        resampled = resamples.of_scheme()
        values, errors = resamples.each(lambda b: self._flat(resampled(b)), portion)
        if interval in ("bca", "jackknife"):
            left_out = resamples.jackknifed(lambda state: self._flat(state).value, portion)
            return _Measured(values, jackknifed=left_out)
        if interval != "studentized":
            return _Measured(values)
        if not self._settings.is_under_nulls(self._plan.scheme):
            return _Measured(values, errors)
        design, signs = resamples.fixed_design, resamples.units.signs()
        ratios = intervals.under_nulls(design, signs, self._flat, self._observed)
        return _Measured(values, under_nulls=resamples.each(ratios, portion, 3 * len(values)))

    def _limits(self, measured: _Measured, kept: Array) -> Array:
        (replicates, errors, left_out, ratios), alpha = measured, self._alpha
        if errors is not None:
            return intervals.studentized_limits(
                self._observed, WithErrors(replicates, errors), kept, alpha
            )
        if ratios is not None:
            return intervals.wild_limits(self._observed, ratios, kept, alpha)
        estimate, tails = self._observed.value, jnp.stack([alpha / 2, 1 - alpha / 2])
        levels = jnp.broadcast_to(tails, (estimate.size, 2))
        if left_out is not None:
            strata = self._resamples.units.strata.codes
            changes = left_out[:, : strata.size] - estimate[:, None]
            jackknife = intervals.Jackknife.of(changes, strata, self._plan.spec.n_groups)
            if self._settings.interval == "jackknife":
                # Without a unit on which the statistic rests, its error is unknown.
                is_whole = (jnp.isfinite(changes) | (strata < 0)).all(-1)
                margin = jnp.where(is_whole, jackknife.margin(alpha), jnp.nan)
                return estimate[:, None] + jnp.stack([-margin, margin], -1)
            levels = intervals.bca_levels(estimate, replicates, kept, jackknife.acceleration, tails)
        limits = quantiles(replicates, kept, levels)
        is_basic = self._settings.interval == "basic"
        return 2 * estimate[:, None] - limits[:, ::-1] if is_basic else limits

    def conclude(self, measured: _Measured) -> Bootstrap:
        n_resamples, alpha, unflatten = self._plan.n_resamples, self._alpha, self._unflatten
        resampled = measured._replace(jackknifed=None)
        resampled = jax.tree.map(lambda leaf: leaf[:, :n_resamples], resampled)
        is_known = jnp.isfinite(self._observed.value)
        lacks_units = self._resamples.units.lacks_units
        kept = (
            jnp.stack([*map(jnp.isfinite, jax.tree.leaves(resampled))]).all(0) & is_known[:, None]
        )
        low, high = self._limits(resampled._replace(jackknifed=measured.jackknifed), kept).T
        n_lost = (~kept).sum(-1)
        enough = (n_resamples - n_lost >= draws.fewest_resamples(alpha, 2)) & is_known
        enough &= jnp.logical_not(lacks_units)
        is_unreliable = draws.too_many_lost(n_lost, n_resamples, alpha) | ~enough
        rests_on_one = jnp.array(False)
        if self._settings.interval == "jackknife":  # Its limits do not come from the resamples.
            is_unreliable, rests_on_one = ~enough, (jnp.isnan(low) & is_known).any()
        warning = first_status(
            (lacks_units, Status.TOO_FEW_CLUSTERS),
            (rests_on_one, Status.LONE_ROW),
            ((is_unreliable & is_known).any(), Status.LOST_RESAMPLES),
        )
        is_whole = _lacks_a_line(self._status) & is_known.all()

        def defined(values: Array) -> PyTree:
            return unflatten(jnp.where(enough, values, jnp.nan))

        replicates, lost = None, unflatten(n_lost.astype(self._dtype))
        if self._settings.keep_replicates:
            replicates = jax.vmap(unflatten, 1, -1)(jnp.where(kept, resampled.replicates, jnp.nan))
        return Bootstrap(
            estimate=self._estimate,
            stderr=defined(intervals.standard_error(resampled.replicates, kept)),
            low=defined(low),
            high=defined(high),
            n_degenerate=jax.tree.map(lambda leaf: leaf.astype(jnp.int32), lost),
            replicates=replicates,
            status=worst(jnp.where(is_whole, Status.OK.value, self._status), warning),
        )


def _gives_effects(statistic: Callable[[FittedModel], PyTree], data: Data) -> bool:
    """Whether all that it returns has standard errors. It is traced, and not run."""
    with jax.enable_x64(data.dtype == np.float64), numpy_promotion():
        return _shapes_of_effects.eval_shape(statistic, data) is not None


@partial(jax.jit, static_argnums=0)
def _shapes_of_effects(statistic: Callable[[FittedModel], PyTree], data: Data) -> PyTree:
    def of_rows(rows: Rows, anchors: Array | None) -> PyTree:
        values = statistic(model_from(fit_any(data.spec, rows), anchors))
        found = jax.tree.leaves(values, is_leaf=lambda node: isinstance(node, Effect))
        return found if all(isinstance(value, Effect) for value in found) else None

    return data.map(of_rows, anchors=operand(data.anchors, 1))


@spelled_out(covariance=None)
def bootstrap(
    key: Array,
    statistic: Callable[[Fit], PyTree],
    x: ArrayLike,
    y: ArrayLike,
    group: ArrayLike | None = None,
    *,
    focal: ArrayLike | None = None,
    n_resamples: int = 9999,
    scheme: Scheme = "pairs",
    interval: Interval | None = None,
    alpha: float = 0.05,
    n_groups: int = 2,
    multiple: bool = False,
    curve: CurveKind = "line",
    knots: ArrayLike = N_KNOTS,
    keep_replicates: bool = False,
    block_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
    **options: Unpack[ClusterOptions],
) -> Bootstrap:
    """Bootstrap `statistic`, a function from one dataset's `Fit` to an array or pytree.

    Every dataset uses the same key, so a batch equals a loop. Define `statistic` once: a new
    function object compiles again.

    Args:
        key: One JAX random key, such as `jax.random.key(0)`.
        statistic: A JAX function from one dataset's `Fit` to an array or pytree.
        x, y, group, n_groups: As in `fit`.
        focal: In place of `group`, as in `fit_focal`. All its rows are then one group.
        n_resamples: How many resamples to draw.
        scheme: "pairs" draws rows within groups. "residual" keeps x and draws leverage-corrected
            residuals within groups. "wild" keeps each residual at its row and flips its sign.
            With `cluster`, "pairs" draws whole clusters, and "wild" flips a cluster's together.
            Yes/no outcomes and counts take only "pairs", which draws a row with all its trials.
            So does a mixed model, in which a cluster that is drawn twice counts as two.
        interval: By default "studentized" if the statistic returns an `Effect`, or a pytree of
            them, and "jackknife" for plain numbers. That is the estimate plus and minus t times the
            jackknife's error, on the smallest group's units less 2 df. "bca", "percentile" and
            "basic" are too short in small groups or with few clusters.
        covariance: As in `fit`. The default is "robust" for a studentized interval. The others
            need only the estimates, so without `cluster` the statistic gets a pooled fit.
        alpha: One less the confidence level.
        multiple: Whether x has a last axis of covariates, as in `fit_multiple`.
        curve, knots: As in `fit_curve`. Every resample keeps the data's knots.
        keep_replicates: Whether to return every resample's statistic.
        block_size: Resamples in memory at once. It does not change the answer.
        devices: Share the resamples among these devices.
        progress: Whether to show a bar. The default does so on a terminal or in a notebook, for
            long runs.
        options: As in `fit`.

    >>> import jax, jaxreg
    >>> slope_gap = lambda fit: fit.slope[1] - fit.slope[0]
    >>> data = jaxreg.datasets.arrays("whiteside")
    >>> result = jaxreg.bootstrap(jax.random.key(0), jaxreg.slope_difference, *data)
    >>> print(f"{result.estimate:.2f} ({result.low:.2f}, {result.high:.2f})")
    0.12 (0.03, 0.20)
    >>> result = jaxreg.bootstrap(jax.random.key(0), slope_gap, *data)
    >>> print(f"{result.estimate:.2f} ({result.low:.2f}, {result.high:.2f})")
    0.12 (0.04, 0.19)
    """
    key = checks.key(key)
    if not callable(statistic):
        raise TypeError(f"statistic must be a function of a Fit, got {type(statistic).__name__}.")
    data = checked_data(
        x,
        y,
        group,
        options,
        n_groups=n_groups,
        multiple=multiple,
        curve=curve,
        knots=knots,
        focal=focal,
    )
    of_the_model = bind(_of_the_fit, statistic, jax.enable_x64.value)
    if interval is None:
        interval = "studentized" if _gives_effects(of_the_model, data) else "jackknife"
    checks.option("interval", interval, intervals.INTERVALS)
    if interval != "studentized" and options["covariance"] is None:
        is_clustered = data.spec.is_clustered and not data.spec.is_mixed
        data = data if is_clustered else data._replace(spec=data.spec.classical)
    alpha = checks.probability("alpha", alpha)
    plan = checked_plan(
        data, scheme, draws.checked_resamples(n_resamples, alpha, 2), block_size, devices
    )
    settings = BootstrapSettings(of_the_model, interval, bool(keep_replicates))
    task, others = partial(bind, BootstrapTask, settings), {"alpha": Operand(alpha, ())}
    return run(plan, task, key, data, others, progress, settings.n_fits(scheme))


def _of_the_fit(statistic: Callable[[Fit], PyTree], is_x64: bool, model: FittedModel) -> PyTree:
    return under_callers_setting(statistic, is_x64, model.fit())
