"""One dataset's solved models, and the `Fit` that carries them between calls."""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.algebra import diagonal
from jaxreg._core.batching import Operand, operand
from jaxreg._core.result import Result, static
from jaxreg._core.settings import is_tracing
from jaxreg._core.status import Status, blank, first_status, has_numbers, worst
from jaxreg._core.types import PyTree
from jaxreg._fitting.covariance import estimators
from jaxreg._fitting.covariance.clusters import ClusterCovariance, ClusteredErrors
from jaxreg._fitting.covariance.sandwich import Sandwich
from jaxreg._fitting.design import focal_lines
from jaxreg._fitting.design.curves import Curve
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.design.variants import variants_of
from jaxreg._fitting.least_squares.lines import Prior, SolvedLines, fitted_status, omnibus_status
from jaxreg._fitting.least_squares.solver import solve
from jaxreg._fitting.moments.controls import Controls, all_moments, controls_in, split_moments
from jaxreg._fitting.moments.moments import Moments, extent_of, variables
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run

T = TypeVar("T")


class BothModels(NamedTuple, Generic[T]):
    """For the model with a line for each group, and for the parallel lines."""

    lines: T
    parallel: T


class FitState(Result):
    """All that a model needs from its rows. Its size does not depend on how many they are."""

    moments: Moments
    """Of the covariates and the outcome."""
    spec: Spec = static()
    solved: BothModels[SolvedLines] | None = None
    """None if `spec.is_plain`, where solving again is cheaper than the memory."""
    robust: BothModels[Sandwich] | ClusteredErrors | None = None
    controls: Controls | None = None
    """No statistic reads them, so they need not be repeated for every outcome."""
    with_controls: Array | None = None
    """The outcome's cross-products with them, (..., g, c)."""
    anchors: Array | None = None
    """A curve's knots, or the x and focal value about which their product was taken."""
    prior: BothModels[Prior] | None = None
    """If the variances are shrunk."""

    @staticmethod
    def of(spec: Spec, every: Moments, design: Moments | None = None) -> "FitState":
        """For one dataset, from the moments of all its variables.

        `design` is the same without y. Outcomes that share it then share its factorisation.
        """
        if not spec.n_controls and design is None:
            return FitState(every, spec)
        moments, controls, with_y, of_x, r = every, None, None, None, spec.n_covariates
        if spec.n_controls:
            moments, controls, with_y = split_moments(every, r)
        if design is not None:
            of_x, controls = variables(design, slice(r)), controls and controls_in(design, r)
        solved = (solve(variant, moments, controls, with_y, of_x) for variant in variants_of(spec))
        return FitState(moments, spec, BothModels(*solved), None, controls, with_y)

    @property
    def shape(self) -> tuple[int, ...]:
        """The dataset axes."""
        return self.moments.count.shape[:-1]

    def operand(self) -> Operand:
        return Operand(self, self.shape)

    @property
    def curve(self) -> Curve | None:
        return (
            Curve(self.spec.curve, self.anchors)
            if self.anchors is not None and self.spec.is_curve
            else None
        )

    def all_moments(self) -> Moments:
        if self.controls is None or self.with_controls is None:
            return self.moments
        return all_moments(self.moments, self.controls, self.with_controls)

    def model(self) -> "Model":
        return Model(self)


class Fit(Result):
    """A line or curve for each group of each dataset. All least squares starts from one.

    Attributes:
        count: Rows used in each group, (..., g).
        intercept: Height at x = 0, with any controls at their means, (..., g). For a line in
            log x it is that at x = 1.
        slope: (..., g), or (..., g, r) with several covariates. For a log it is per unit of log x.
            For other curves it is the slope of the chord between the outer `knots`, and then how
            far the curve lies above that chord at each inner one.
        intercept_stderr, slope_stderr: Their standard errors, under the fit's covariance.
        adjust_slope, adjust_stderr: The controls' common slopes, (..., c); None without controls.
        residual_variance, df: The pooled estimate, and its degrees of freedom.
        x_min, x_max: Each group's observed range, (..., g) or (..., g, r). It is NaN for a fit
            from summaries, which do not give it.
        knots: Of a curve: the least x, the interior knots and the greatest x. None for lines.
        group_status: Whether each group has a line with standard errors, (..., g).
        status: Whether the groups' lines can be compared. ANCOVA needs less, and has its own. Under
            SLOPES_ONLY the slopes and their tests exist, and all that needs a height is NaN.
        n_clusters: How many clusters have rows; None if the fit has no clusters.
        covariance: The name of the covariance estimator.
        moments: The counts, means and cross-products. No absorbed factor is taken out of them.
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

    @property
    def moments(self) -> Moments:
        state = self._state._replace(solved=None, robust=None)
        if state.controls is None or _is_from_table(state.moments.mean):
            return state.all_moments()
        return run(FitState.all_moments, fit=state.operand())

    @property
    def count(self) -> Array:
        return self._state.moments.count

    @property
    def x_min(self) -> Array:
        return self._observed(extent_of(self._state.moments).low)

    @property
    def x_max(self) -> Array:
        return self._observed(extent_of(self._state.moments).high)

    @property
    def knots(self) -> Array | None:
        return self._state.anchors if self._state.spec.is_curve else None

    @property
    def n_clusters(self) -> Array | None:
        if not isinstance(robust := self._state.robust, ClusteredErrors):
            return None
        return robust.parallel.n_clusters.astype(np.int32)

    @property
    def covariance(self) -> str:
        return self._state.spec.covariance

    def _observed(self, bound: Array) -> Array:
        if _is_from_table(bound):
            return _observed(self._state.spec, self.count, bound, self.knots)
        arrays = {"count": operand(self.count, 1), "bound": operand(bound, 2)}
        return run(bind(_observed, self._state.spec), **arrays, knots=operand(self.knots, 1))


def _is_from_table(values: Array) -> bool:
    """Such a fit is on the host, where it stays in float64 even when 64-bit types are off."""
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


def of_groups(fit: Fit, function: str, instead: str) -> Fit:
    """The same fit, unless it has a focal variable."""
    if state_of(fit).spec.is_focal:
        raise ValueError(f"{function} needs groups, and this fit has a focal variable. {instead}")
    return fit


def fit_of(state: FitState, anchors: Array | None = None) -> Fit:
    return state._replace(anchors=anchors).model().fit()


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


class Model:
    """One dataset's solved models, with their errors."""

    def __init__(
        self, state: FitState, solver: Callable[[bool], SolvedLines] | None = None
    ) -> None:
        self.state, self.moments, self.robust = state, state.moments, state.robust
        self.spec, self.curve = state.spec.compared, state.curve
        self._solver = solver or cache(partial(_solved, state))
        self.solved = self._with_errors(self._solver(False), self.robust and self.robust.lines)
        """It differs from `lines` only for a focal variable."""
        self.lines = self._compared(self.solved)
        """Model A: a line for each group."""
        self.fitted_status = fitted_status(self.solved, self.moments.count)
        self.status = omnibus_status(self.lines, self.fitted_status)
        self.slopes_status = omnibus_status(self.lines, self.fitted_status, of_slopes=True)

    @cached_property
    def parallel(self) -> SolvedLines:
        """Model C: one slope for all groups, even those that have no line of their own.

        Do not first ask for it inside a loop's body.
        """
        parallel = self._solver(True)
        if self.spec.covariance != "pooled":  # A lone row has no error variance of its own.
            lone = first_status((self.moments.count == 1, Status.TOO_FEW_ROWS))
            parallel = parallel._replace(group_status=worst(parallel.group_status, lone))
        return self._compared(self._with_errors(parallel, self.robust and self.robust.parallel))

    def _compared(self, solved: SolvedLines) -> SolvedLines:
        anchors = self.state.anchors
        return (
            focal_lines.per_unit(solved, anchors)
            if self.spec.is_focal and anchors is not None
            else solved
        )

    def own_lines(self, focal_values: Array | None = None) -> SolvedLines:
        """For their heights. Those of a focal variable are at 0 and 1, unless others are given."""
        if not self.spec.is_focal or (anchors := self.state.anchors) is None:
            return self.lines
        values = jnp.arange(2) if focal_values is None else focal_values
        return focal_lines.at_focal(self.solved, anchors, values.astype(anchors.dtype))

    @property
    def parallel_status(self) -> Array:
        return omnibus_status(self.parallel, fitted_status(self.parallel, self.moments.count))

    @cached_property
    def classical(self) -> "Model":
        """With the pooled covariance, to which sums of squares belong."""
        if self.spec.covariance == "pooled":
            return self
        return Model(self.state._replace(spec=self.state.spec.classical, robust=None), self._solver)

    @property
    def unmoderated(self) -> "Model":
        """The classical model, on its own residuals alone."""
        return (
            self.classical if self.state.prior is None else Model(self.state._replace(prior=None))
        )

    def _with_errors(
        self, lines: SolvedLines, robust: Sandwich | ClusterCovariance | None
    ) -> SolvedLines:
        if isinstance(robust, ClusterCovariance):
            return estimators.clustered(lines, robust)
        if robust is not None:
            return estimators.sandwich(lines, robust)
        if self.spec.covariance == "separate":
            return estimators.separate(lines)
        return estimators.pooled(lines)

    def covariates_at(self, x: Array) -> Array:
        """For a user's point, (r,) or for a curve (1,)."""
        return x if self.curve is None else self.curve.basis(x)[0]

    def status_at(self, covariates: Array) -> Array:
        lacks_log = self.spec.curve == "log" and covariates[0] == -jnp.inf
        is_infinite = ~jnp.isfinite(covariates).all()
        return first_status((lacks_log, Status.NOT_POSITIVE), (is_infinite, Status.NON_FINITE))

    def point_of(self, covariates: Array) -> Array:
        """The user's x. Off a curve that bends, as at the mean of its basis, there is none."""
        if self.spec.bends:
            return jnp.full_like(covariates[0], jnp.nan)
        return self.spec.outward(covariates if self.curve is None else self.curve.x_of(covariates))

    @property
    def zero(self) -> Array:
        """The covariates at which intercepts are taken."""
        zeros = jnp.zeros(self.spec.n_covariates, self.moments.mean.dtype)
        return self.covariates_at(zeros[:1]) if self.spec.bends else zeros

    @property
    def is_fitted(self) -> Array:
        """Which groups have fitted values, whether or not there are errors to put on them."""
        plain = self.classical.solved if self.spec.is_clustered else self.solved
        return plain.is_fitted

    def fit(self) -> Fit:
        lines, outward = self.own_lines(), self.spec.outward
        fitted, tested = self.is_fitted, lines.usable & has_numbers(lines.pair_status)
        group_status = jnp.where(lines.usable & ~tested, lines.pair_status, lines.group_status)
        has_slope = has_line = fitted
        if lines.aliasing is not None:
            has_slope, has_line = (fitted & known for known in lines.aliasing.alone)
            group_status = worst(group_status, lines.aliasing.alone.line_status)
        zero = lines.local(self.zero)
        errors = lines.errors.moved(zero - lines.centre).within_groups()
        adjust_slope = adjust_stderr = None
        if lines.design.of_controls is not None and lines.errors.of_controls is not None:
            known = lines.design.of_controls > 0
            adjust_slope = _kept(known & fitted.any(), lines.common_slope)
            adjust_stderr = _root(known & tested.any(), lines.errors.of_controls)
        return Fit(
            intercept=_kept(has_line, lines.level_at(zero) + lines.centres.origin[-1]),
            slope=outward(_kept(has_slope[:, None], lines.slope)),
            intercept_stderr=_root(tested & has_line, errors.level),
            slope_stderr=outward(_root((tested & has_slope)[:, None], diagonal(errors.slope))),
            adjust_slope=adjust_slope,
            adjust_stderr=adjust_stderr,
            residual_variance=blank(self.fitted_status, lines.variance),
            df=blank(self.fitted_status, lines.residuals.df if lines.prior is None else lines.df),
            group_status=group_status,
            status=self.status,
            _state=self.state,
        )


def _solved(state: FitState, is_parallel: bool) -> SolvedLines:
    if state.solved is None:
        lines = solve(variants_of(state.spec)[is_parallel], state.moments)
    else:
        lines = state.solved[is_parallel]
    lines = lines if state.prior is None else lines.moderated(state.prior[is_parallel])
    return lines if state.curve is None else state.curve.diagnosed(lines, extent_of(state.moments))


def _kept(keep: Array, value: Array) -> Array:
    return jnp.where(keep, value, jnp.nan)


def _root(keep: Array, variance: Array) -> Array:
    return _kept(keep, jnp.sqrt(jnp.where(keep, variance, 1)))
