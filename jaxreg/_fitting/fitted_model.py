"""The `Model` that a `FitState` gives, whichever estimator made it, and the `Fit` that shows it."""

from collections.abc import Callable
from functools import cache, cached_property, partial

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import diagonal
from jaxreg._core.status import blank, has_numbers, worst
from jaxreg._fitting.covariance.clusters import ClusterErrors, ClusterSquares
from jaxreg._fitting.covariance.sandwich import RowErrors
from jaxreg._fitting.covariance.solution import Solution
from jaxreg._fitting.covariance.spread import ResidualSizes
from jaxreg._fitting.design.curves import Curve
from jaxreg._fitting.design.spec import variants_of
from jaxreg._fitting.estimates.estimates import Estimates, Information
from jaxreg._fitting.least_squares.closed_form import line_errors, solve_lines
from jaxreg._fitting.model import Model
from jaxreg._fitting.moments.moments import Moments, extent_of
from jaxreg._fitting.state import Fit, FitState


class FittedModel(Model):
    """One dataset's models, with their residuals and the covariance that the `Spec` names."""

    def __init__(self, state: FitState, solved: Callable[[bool], Solution] | None = None) -> None:
        self.state, self.moments = state, state.moments
        self.solved = solved or cache(partial(_solved, state))
        """The solution for the separate lines, or with True for the parallel ones."""
        self.residuals = self.solved(False).residuals
        lines, parallel = self._estimates(False), partial(self._estimates, True)
        if state.spec.is_plain and state.spec.covariance == "pooled" and state.spec.n_groups > 2:
            lines = lines._replace(information=_information(state.moments, lines.usable))
        super().__init__(state.spec, state.moments.count, lines, parallel, state.anchors)

    @property
    def curve_range(self) -> Array:
        """That of the rows used. The outer knots can lie beyond it, at rows without an outcome."""
        assert self.curve is not None
        extent = extent_of(self.moments)
        ends = jnp.stack([extent.low[:, 0].min(), extent.high[:, 0].max()])
        has_rows = ends[0] <= ends[1]
        used = self.curve.x_of(jnp.where(has_rows, ends, 0))
        return jnp.where(has_rows, used, super().curve_range)

    def _solution(self, is_parallel: bool) -> Solution:
        solution = self.solved(is_parallel)
        if self.state.prior is None:
            return solution
        prior = self.state.prior[is_parallel]
        return solution._replace(assumed=prior, estimability=prior.mended(solution.estimability))

    def _estimates(self, is_parallel: bool) -> Estimates:
        return self._solution(is_parallel).estimates(self.state.spec.covariance, self.moments.count)

    @cached_property
    def classical(self) -> "FittedModel":
        """With the variance that the model assumes, which may be moderated."""
        spec = self.state.spec.classical
        if spec == self.state.spec:
            return self
        return FittedModel(self.state._replace(spec=spec), self.solved)

    @cached_property
    def anova(self) -> "FittedModel | None":
        """With the pooled covariance, on its own residuals alone."""
        if not self.spec.traits.has_sums_of_squares:
            return None
        if self.state.prior is None:
            return self.classical
        return FittedModel(self.classical.state._replace(prior=None), self.solved)

    @property
    def spread(self) -> Estimates | ResidualSizes | None:
        """For a test of equal variances: the residuals' sizes, or their clustered mean squares."""
        errors = self.solved(False).robust
        if not (self.spec.is_robust and isinstance(errors, RowErrors | ClusterErrors)):
            return None
        if isinstance(errors, ClusterErrors) and isinstance(errors.spread, ClusterSquares):
            return errors.mean_squares(self.lines, self.residuals)
        return errors.spread if isinstance(errors.spread, ResidualSizes) else None

    @property
    def is_fitted(self) -> Array:
        """Which groups have fitted values, whether or not there are errors to put on them."""
        solution = self.solved(False)
        lines = solution if self.spec.is_clustered or self.spec.is_robust else self.as_fitted
        return solution.assumed.is_fitted(lines.estimability)

    def fit(self) -> Fit:
        lines, outward, solution = self.own_lines(), self.spec.outward, self._solution(False)
        (group_status, pair_status, aliasing), usable = lines.estimability, lines.usable
        fitted, tested = self.is_fitted, usable & has_numbers(pair_status)
        group_status = jnp.where(usable & ~tested, pair_status, group_status)
        has_slope = has_line = fitted
        if aliasing is not None:
            has_slope, has_line = (fitted & is_estimable for is_estimable in aliasing.alone)
            group_status = worst(
                group_status, aliasing.alone.status(of_slopes=not self.spec.traits.has_intercept)
            )

        def stderr(keep: Array, variance: Array) -> Array:
            return _kept(keep, lines.sigma * jnp.sqrt(jnp.where(keep, variance, 1)))

        zero = lines.local(self.zero)
        variance = lines.covariance.moved(zero - lines.centre).within_groups()
        adjust_slope = adjust_stderr = None
        if self.spec.n_controls:
            is_kept = lines.unscaled.of_controls > 0
            adjust_slope = _kept(is_kept & fitted.any(), solution.control_slope)
            has_error = is_kept & tested.any() & (lines.covariance.of_controls > 0)
            adjust_stderr = stderr(has_error, lines.covariance.of_controls)
        residual_variance, df = solution.assumed.reported(solution)
        return Fit(
            intercept=_kept(has_line, lines.level_at(zero) + lines.centres.origin[-1]),
            slope=outward(_kept(has_slope[:, None], lines.slope)),
            intercept_stderr=stderr(tested & has_line, variance.level),
            slope_stderr=outward(stderr((tested & has_slope)[:, None], diagonal(variance.slope))),
            adjust_slope=adjust_slope,
            adjust_stderr=adjust_stderr,
            residual_variance=blank(self.fitted_status, residual_variance),
            df=blank(self.fitted_status, df),
            group_status=group_status,
            status=self.status,
            theta=self._theta(),
            random_covariance=self._random_covariance(),
            _state=self.state,
        )

    def _theta(self) -> Array | None:
        alpha = self.state.predictor.alpha if self.state.predictor else None
        return None if alpha is None else blank(self.fitted_status, 1 / alpha)

    def _random_covariance(self) -> Array | None:
        """With the intercept at x = 0."""
        effects, (origin, _, mean) = self.state.random_effects, self.as_fitted.centres
        if effects is None:
            return None
        return blank(self.fitted_status, effects.moved(-origin[0] - mean[0]))


def model_from(state: FitState, anchors: Array | None = None) -> FittedModel:
    """The models of one dataset. `anchors` are those of its basis, unless the state has them."""
    return FittedModel(state if anchors is None else state._replace(anchors=anchors))


def fit_of(state: FitState, anchors: Array | None = None) -> Fit:
    return model_from(state, anchors).fit()


def _solved(state: FitState, is_parallel: bool) -> Solution:
    if state.solved is None:
        variant = variants_of(state.spec)[is_parallel]
        lines = solve_lines(variant, state.moments)
        if state.line_sums is not None:
            sums = state.line_sums[is_parallel]
            lines = lines._replace(robust=line_errors(variant, state.moments, sums))
    else:
        lines = state.solved[is_parallel]
    curve = Curve.of(state.spec, state.anchors)
    if curve is None:
        return lines
    low, high, _ = extent_of(state.moments)
    estimability = curve.diagnosed(lines.estimability, low[:, 0], high[:, 0], is_parallel)
    return lines._replace(estimability=estimability)


def _information(moments: Moments, usable: Array) -> Information:
    cross = jnp.where(usable[:, None, None], moments.cross[:, :-1, :-1], 0)
    return Information(jnp.where(usable, moments.weight, 0), cross)


def _kept(keep: Array, value: Array) -> Array:
    return jnp.where(keep, value, jnp.nan)
