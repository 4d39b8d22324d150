"""The public `Fit`, and the state from which its models are rebuilt in each later call."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.batching import Operand, operand
from jaxreg._core.precision import KeepsDigits, rounded
from jaxreg._core.result import Result, static
from jaxreg._core.settings import is_tracing
from jaxreg._core.types import PyTree
from jaxreg._fitting.covariance.clusters import ClusterErrors
from jaxreg._fitting.covariance.solution import Prior, ProportionalHazards, RandomEffects, Solution
from jaxreg._fitting.design.curves import Curve
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.block_covariance import LineCovariance
from jaxreg._fitting.moments.moments import Controls, Moments, all_moments, extent_of
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run

T = TypeVar("T")


class BothModels(NamedTuple, Generic[T]):
    """A value for the separate lines, and one for the parallel lines."""

    lines: T
    parallel: T


class Predictor(NamedTuple):
    """The linear predictor eta = b_g'(1, v - mean), for a row's covariates and controls v."""

    mean: Array
    """(k - 1,)"""
    coefficients: Array
    """(g, k)"""
    alpha: Array | None
    """The negative binomial's dispersion, 1 / theta."""


class LikelihoodFit(NamedTuple):
    """One of Alvord's models as fitted by maximum likelihood, with the family's own variance."""

    centre: Array
    """The mean x, (r,)."""
    coefficients: Array
    """Each group's level there and its slopes, (g, 1 + r)."""
    covariance: LineCovariance
    deviance: Array
    minus_twice_loglik: Array
    """But for a constant. It is the deviance, unless each model has a dispersion of its own."""
    df: Array
    status: Array


class LineSums(NamedTuple):
    """Each group's sums for the default covariance of lines in one x. See `closed_form.py`."""

    meat: list[Array]
    first: list[Array]
    second: list[Array]
    n_lone: Array
    """The rows that are fitted exactly."""
    sizes: list[Array]
    """As in `ResidualSizes`, for the separate lines."""


class FitState(KeepsDigits):
    """What a `Fit` keeps of its rows: their moments, and any solutions.

    Its size does not depend on how many rows there were.
    """

    moments: Moments
    """Of the covariates and the outcome. In a generalised model that is y per trial or exposure."""
    spec: Spec = static()
    solved: BothModels[Solution] | None = None
    """None for lines in closed form, where solving again is cheaper than the memory."""
    line_sums: BothModels[LineSums] | None = None
    """What the default covariance of those needs."""
    controls: Controls | None = None
    """No statistic reads them, so they need not be repeated for every outcome."""
    with_controls: Array | None = None
    """The outcome's cross-products with them, (..., g, c)."""
    anchors: Array | None = None
    """A curve's knots, or the x and focal value about which their product was taken."""
    prior: BothModels[Prior] | None = None
    """If the variances are shrunk."""
    predictor: Predictor | None = None
    """A generalised model's, for the separate lines."""
    nested: dict[str, LikelihoodFit] | None = None
    """A generalised model's "a" to "d"."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The dataset axes."""
        return self.moments.count.shape[:-1]

    @property
    def random_effects(self) -> RandomEffects | None:
        """A mixed model's, for the separate lines."""
        assumed = self.solved and self.solved.lines.assumed
        return assumed if isinstance(assumed, RandomEffects) else None

    @property
    def hazards(self) -> ProportionalHazards | None:
        """A Cox model's, for the separate lines."""
        assumed = self.solved and self.solved.lines.assumed
        return assumed if isinstance(assumed, ProportionalHazards) else None

    def clusters(self, is_parallel: bool = True) -> ClusterErrors | RandomEffects | None:
        """What counts a model's clusters, in all and in each group, if it has any."""
        if self.solved is None:
            return None
        solution = self.solved[is_parallel]
        errors = solution.robust or solution.assumed
        return errors if isinstance(errors, ClusterErrors | RandomEffects) else None

    def operand(self) -> Operand:
        return Operand(self, self.shape)

    def all_moments(self) -> Moments:
        if self.controls is None or self.with_controls is None:
            return self.moments
        return all_moments(self.moments, self.controls, self.with_controls)


class Fit(Result):
    """A line or curve for each group of each dataset, on the scale of the family's link.

    Attributes:
        count: Rows used in each group, (..., g).
        intercept: Height at x = 0, with any controls at their means, (..., g). For a line in
            log x it is that at x = 1. A Cox model has none, and it is NaN.
        slope: (..., g), or (..., g, r) with several covariates. For a log it is per unit of log x.
            For other curves it is the slope of the chord between the outer `knots`, and then how
            far the curve lies above that chord at each inner one.
        intercept_stderr, slope_stderr: Their standard errors, under the fit's covariance.
        adjust_slope, adjust_stderr: The controls' common slopes, (..., c); None without controls.
        residual_variance, df: The pooled estimate, and its degrees of freedom. For yes/no outcomes
            and counts it is Pearson's chi-square over df, which should be near 1. In a Cox model
            it is the variance of the martingale residuals over the events. In a linear mixed model
            it is the variance within clusters, and df are the rows less their leverages.
        random_covariance: Of a cluster's random effects: (..., 1, 1) for an intercept, and
            (..., 2, 2) for the intercept at x = 0 and the slope. None without `random`.
        theta: A negative binomial's size: the variance is mean + mean^2 / theta. It is infinite
            for counts that vary no more than Poisson's, and None in other families.
        x_min, x_max: Each group's observed range, (..., g) or (..., g, r). It is NaN for a fit
            from summaries, which do not give it.
        knots: Of a curve: the least x, the interior knots and the greatest x. None for lines.
        group_status: Whether each group has a line with standard errors, (..., g).
        status: Whether the groups' lines can be compared. ANCOVA needs less, and has its own. Under
            SLOPES_ONLY the slopes and their tests exist, and all that needs a height is NaN.
        n_clusters: How many clusters have rows; None if the fit has no clusters.
        n_events: In each group of a Cox model, (..., g), and otherwise None.
        covariance: The estimator that was used. "robust" is "CR3" with clusters, and "pooled" for
            0s and 1s or survival times. A linear mixed model's "pooled" is "REML".
        moments: The counts, means and cross-products. No absorbed factor is taken out of them.
            For yes/no outcomes and counts they are of x, and y per trial or exposure. In a Cox
            model they are of x and `observed`.
    """

    _properties = ("count",)

    intercept: Array
    slope: Array
    intercept_stderr: Array
    slope_stderr: Array
    adjust_slope: Array | None
    adjust_stderr: Array | None
    residual_variance: Array
    df: Array
    group_status: Array
    status: Array
    _state: FitState
    theta: Array | None = None
    random_covariance: Array | None = None

    @property
    def moments(self) -> Moments:
        state = self._state._replace(solved=None)
        if state.controls is None or _is_on_host(state.moments.mean):
            return self._shown(state.all_moments())
        return run(FitState.all_moments, fit=state.operand())

    @property
    def count(self) -> Array:
        return self._shown(self._state.moments.count)

    @property
    def x_min(self) -> Array:
        return self._observed(extent_of(self._state.moments).low)

    @property
    def x_max(self) -> Array:
        return self._observed(extent_of(self._state.moments).high)

    @property
    def knots(self) -> Array | None:
        return self._shown(self._state.anchors) if self._state.spec.is_curve else None

    @property
    def n_clusters(self) -> Array | None:
        clusters = self._state.clusters()
        return None if clusters is None else self._shown(clusters.n_clusters.astype(np.int32))

    @property
    def n_events(self) -> Array | None:
        hazards = self._state.hazards
        return None if hazards is None else self._shown(hazards.n_events.astype(np.int32))

    @property
    def covariance(self) -> str:
        return self._state.spec.covariance

    def _observed(self, bound: Array) -> Array:
        state = self._state
        count, knots = state.moments.count, state.anchors if state.spec.is_curve else None
        if _is_on_host(bound):
            return self._shown(_observed(state.spec, count, bound, knots))
        arrays = {"count": operand(count, 1), "bound": operand(bound, 2)}
        return run(bind(_observed, state.spec), **arrays, knots=operand(knots, 1))

    def _shown(self, values: T) -> T:
        """A part of the state as the fields are: JAX arrays, unless the fit is from a table."""
        is_apart = _is_on_host(self._state.moments.mean) and not _is_on_host(self.slope)
        return rounded(values) if is_apart else values


def _is_on_host(values: Array) -> bool:
    """There it stays in float64 even when 64-bit types are off."""
    return isinstance(values, np.ndarray)


def _observed(spec: Spec, count: Array, bound: Array, knots: Array | None) -> Array:
    x = spec.as_points(bound.__array_namespace__().where(count[..., None] > 0, bound, jnp.nan))
    return x if knots is None else Curve(spec.curve, knots).x_of(x)


def state_of(fit: Fit, name: str = "fit") -> FitState:
    """A user's `Fit`, checked, as the package computes from it."""
    if not isinstance(fit, Fit):
        hint = "Pass its .fit." if hasattr(fit, "fit") else "Make one with jaxreg.fit."
        raise TypeError(f"{name} must be a Fit, got {type(fit).__name__}. {hint}")
    return fit._state


def with_controls(result: T, controls: Controls | None) -> T:
    """With these put into any `Fit` in a result, which has their dataset axes or more."""

    def completed(node: PyTree) -> PyTree:
        if not isinstance(node, Fit) or controls is None:
            return node
        state, n_axes = node._state, controls.moments.count.ndim - 1
        if state.shape == controls.moments.count.shape[:-1]:
            return node._replace(_state=state._replace(controls=controls))
        repeated = jax.tree.map(
            lambda a: np.broadcast_to(a, state.shape + a.shape[n_axes:]), controls
        )
        return node._replace(_state=state._replace(controls=repeated))

    return jax.tree.map(completed, result, is_leaf=lambda node: isinstance(node, Fit))


def run_on_state(statistic: Callable[..., T], state: FitState, **operands: Operand) -> T:
    """`run`, which is spared the controls' moments where the host holds them for many outcomes."""
    if state.controls is None or not isinstance(state.controls.with_x, np.ndarray) or is_tracing():
        return run(statistic, fit=state.operand(), **operands)
    result = run(statistic, fit=state._replace(controls=None).operand(), **operands)
    return with_controls(result, state.controls)
