"""The `Model` that least squares gives, and the `Fit` that shows it.

Beyond the two `Estimates` it offers residual sums of squares, which the analysis of variance needs.
A generalised model is one too: its last step is least squares on a working response. So is a mixed
model, whose last step is generalised least squares.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import diagonal
from jaxreg._core.status import Status, blank, has_numbers, worst
from jaxreg._fitting.covariance import estimators
from jaxreg._fitting.covariance.clusters import ClusteredErrors
from jaxreg._fitting.design.curves import Curve
from jaxreg._fitting.design.variants import variants_of
from jaxreg._fitting.estimates.estimates import Estimates, Information
from jaxreg._fitting.estimates.terms import TermEstimates
from jaxreg._fitting.least_squares.lines import SolvedLines
from jaxreg._fitting.least_squares.solver import solve
from jaxreg._fitting.model import Model
from jaxreg._fitting.moments.moments import Moments, extent_of
from jaxreg._fitting.state import Fit, FitState


class LeastSquaresModel(Model):
    """One dataset's models, solved from its `FitState` and given the covariance that it names."""

    def __init__(
        self, state: FitState, solved: Callable[[bool], SolvedLines] | None = None
    ) -> None:
        self.state, self.moments = state, state.moments
        self.solved = solved or cache(partial(_solved, state))
        """The solution for the separate lines, or with True for the parallel ones."""
        self.residuals = self.solved(False).residuals
        lines, parallel = self._estimates(False), partial(self._estimates, True)
        if state.spec.is_plain and state.spec.covariance == "pooled" and state.spec.n_groups > 2:
            lines = lines._replace(information=_information(state.moments, lines.usable))
        super().__init__(state.spec, state.moments.count, lines, parallel, state.anchors)

    def _estimates(self, is_parallel: bool) -> Estimates:
        state, lines = self.state, self.solved(is_parallel)
        if is_parallel and state.spec.covariance != "pooled" and not state.spec.is_mixed:
            is_lone = state.moments.count == 1  # One row has no error variance of its own.
            estimability = lines.estimability.failing_groups(is_lone, Status.TOO_FEW_ROWS)
            lines = lines._replace(estimability=estimability)
        robust = state.robust and (state.robust.parallel if is_parallel else state.robust.lines)
        return estimators.estimates_of(
            state.spec, lines, robust, state.prior and state.prior[is_parallel]
        )

    def term_estimates(self) -> TermEstimates:
        """For a `Spec` that keeps them."""
        robust = self.state.robust and self.state.robust.parallel
        return estimators.terms_of(self.solved(True), robust, self.parallel)

    @cached_property
    def classical(self) -> "LeastSquaresModel":
        """With the pooled covariance, which may be moderated."""
        if self.spec.covariance == "pooled":
            return self
        state = self.state._replace(spec=self.state.spec.classical, robust=None)
        return LeastSquaresModel(state, self.solved)

    @cached_property
    def anova(self) -> "LeastSquaresModel | None":
        """With the pooled covariance, on its own residuals alone."""
        if self.spec.is_iterative:
            return None
        if self.state.prior is None:
            return self.classical
        return LeastSquaresModel(self.state._replace(prior=None), self.solved)

    @property
    def mean_squares(self) -> Estimates | None:
        """The groups' mean squared residuals, where clusters give them a covariance."""
        if not isinstance(errors := self.state.robust, ClusteredErrors):
            return None
        return estimators.mean_squares(self.spec.covariance, self.lines, self.residuals.sse, errors)

    @property
    def is_fitted(self) -> Array:
        """Which groups have fitted values, whether or not there are errors to put on them."""
        lines = self.solved(False) if self.spec.is_clustered else self.as_fitted
        if self.spec.is_mixed:  # Its lines need the variances, which a perfect fit does not give.
            return lines.estimability.usable & has_numbers(lines.estimability.pair_status)
        return lines.estimability.is_fitted

    def fit(self) -> Fit:
        lines, outward = self.own_lines(), self.spec.outward
        (group_status, pair_status, aliasing), usable = lines.estimability, lines.usable
        fitted, tested = self.is_fitted, usable & has_numbers(pair_status)
        group_status = jnp.where(usable & ~tested, pair_status, group_status)
        has_slope = has_line = fitted
        if aliasing is not None:
            has_slope, has_line = (fitted & is_estimable for is_estimable in aliasing.alone)
            group_status = worst(group_status, aliasing.alone.line_status)
        zero = lines.local(self.zero)
        variance = lines.covariance.moved(zero - lines.centre).within_groups()
        adjust_slope = adjust_stderr = None
        if lines.unscaled.of_controls is not None and lines.covariance.of_controls is not None:
            is_kept = lines.unscaled.of_controls > 0
            adjust_slope = _kept(is_kept & fitted.any(), self.solved(False).common_slope)
            adjust_stderr = _root(is_kept & tested.any(), lines.covariance.of_controls)
        df = self.residuals.df if self.state.prior is None else lines.df_rule.df
        variance_of_y = self.residuals.mean_square if self.spec.is_generalized else lines.dispersion
        alpha = self.state.predictor.alpha if self.state.predictor else None
        random_covariance = None
        if (effects := self.state.random_effects) is not None:
            origin, _, mean = self.as_fitted.centres
            random_covariance = blank(self.fitted_status, effects.moved(-origin[0] - mean[0]))
        return Fit(
            random_covariance=random_covariance,
            theta=None if alpha is None else blank(self.fitted_status, 1 / alpha),
            intercept=_kept(has_line, lines.level_at(zero) + lines.centres.origin[-1]),
            slope=outward(_kept(has_slope[:, None], lines.slope)),
            intercept_stderr=_root(tested & has_line, variance.level),
            slope_stderr=outward(_root((tested & has_slope)[:, None], diagonal(variance.slope))),
            adjust_slope=adjust_slope,
            adjust_stderr=adjust_stderr,
            residual_variance=blank(self.fitted_status, variance_of_y),
            df=blank(self.fitted_status, df),
            group_status=group_status,
            status=self.status,
            _state=self.state,
        )


def model_from(state: FitState, anchors: Array | None = None) -> LeastSquaresModel:
    """The models of one dataset. `anchors` are those of its basis, unless the state has them."""
    return LeastSquaresModel(state if anchors is None else state._replace(anchors=anchors))


def fit_of(state: FitState, anchors: Array | None = None) -> Fit:
    return model_from(state, anchors).fit()


def _solved(state: FitState, is_parallel: bool) -> SolvedLines:
    if state.solved is None:
        lines = solve(variants_of(state.spec)[is_parallel], state.moments)
    else:
        lines = state.solved[is_parallel]
    if (curve := Curve.of(state.spec, state.anchors)) is None:
        return lines
    low, high, _ = extent_of(state.moments)
    estimability = curve.diagnosed(lines.estimability, low[:, 0], high[:, 0], is_parallel)
    return lines._replace(estimability=estimability)


def _information(moments: Moments, usable: Array) -> Information:
    cross = jnp.where(usable[:, None, None], moments.cross[:, :-1, :-1], 0)
    return Information(jnp.where(usable, moments.weight, 0), cross)


def _kept(keep: Array, value: Array) -> Array:
    return jnp.where(keep, value, jnp.nan)


def _root(keep: Array, variance: Array) -> Array:
    return _kept(keep, jnp.sqrt(jnp.where(keep, variance, 1)))
