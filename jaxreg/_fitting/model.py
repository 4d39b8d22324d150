"""One dataset's solved models, and the `Fit` that carries them between calls."""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.algebra import diagonal
from jaxreg._core.batching import Operand, operand
from jaxreg._core.result import Result, static
from jaxreg._core.status import Status, blank, first_status, has_numbers, worst
from jaxreg._fitting import covariance
from jaxreg._fitting.clusters import Changes, ClusterMeat, cluster_meat, cluster_moments
from jaxreg._fitting.influence import sandwich_sums
from jaxreg._fitting.layout import Layout, by_group
from jaxreg._fitting.lines import Lines, omnibus_status
from jaxreg._fitting.moments import Moments, extent_of
from jaxreg._fitting.outcomes import complete_moments
from jaxreg._fitting.passes import read_moments
from jaxreg._fitting.rows import Data, Rows, Spec
from jaxreg._fitting.solver import solve
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run
from jaxreg._runtime.shortcuts import Reader


class Meat(NamedTuple):
    """The sandwich sums of each group, (..., g, p, p), for the p estimates that bear on it."""

    lines: Array
    parallel: Array


class Sums(Result):
    """All that a model needs from its rows. Its size does not depend on how many they are."""

    moments: Moments
    meat: Meat | ClusterMeat | None
    spec: Spec = static()

    @property
    def shape(self) -> tuple[int, ...]:
        """The dataset axes."""
        return self.moments.count.shape[:-1]

    def operand(self) -> Operand:
        return Operand(self, self.shape)

    def solved(self) -> "Model":
        return Model(self.moments, self.meat, self.spec)


class Fit(Result):
    """A line for each group of each dataset. Every least-squares statistic starts from one.

    Attributes:
        count: Rows used in each group, (..., g).
        intercept: Height at x = 0, with any controls at their means, (..., g).
        slope: (..., g), or (..., g, r) with several covariates.
        intercept_stderr, slope_stderr: Their standard errors, under the fit's covariance.
        adjust_slope, adjust_stderr: The controls' common slopes, (..., c); None without controls.
        residual_variance, df: The pooled estimate, and its degrees of freedom.
        x_min, x_max: Each group's observed range, in the shape of `slope`. It is NaN for a fit
            from summaries, which do not give it.
        group_status: Whether each group has a line with standard errors, (..., g).
        status: Whether the groups' lines can be compared. ANCOVA needs less, and has its own.
        n_clusters: How many clusters have rows; None if the fit has no clusters.
        covariance: The name of the covariance estimator.
        moments: The counts, means and cross-products.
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
    moments: Moments = dataclasses.field(repr=False)
    _meat: Meat | ClusterMeat | None
    _spec: Spec = static()

    @property
    def count(self) -> Array:
        return self.moments.count

    @property
    def x_min(self) -> Array:
        return self._observed(extent_of(self.moments).low)

    @property
    def x_max(self) -> Array:
        return self._observed(extent_of(self.moments).high)

    @property
    def n_clusters(self) -> Array | None:
        if not isinstance(self._meat, ClusterMeat):
            return None
        return self._meat.parallel.n_clusters.astype(np.int32)

    @property
    def covariance(self) -> str:
        return self._spec.covariance

    def _observed(self, bound: Array) -> Array:
        if isinstance(bound, np.ndarray):  # A host fit stays in float64 when 64-bit types are off.
            return _observed(self._spec, self.count, bound)
        observed = bind(_observed, self._spec)
        return run(observed, count=operand(self.count, 1), bound=operand(bound, 2))


def _observed(spec: Spec, count: Array, bound: Array) -> Array:
    return spec.outward(bound.__array_namespace__().where(count[..., None] > 0, bound, jnp.nan))


def sums_of(fit: Fit, name: str = "fit") -> Sums:
    """A user's `Fit`, checked, as the package computes from it."""
    if not isinstance(fit, Fit):
        hint = "Pass its .fit." if hasattr(fit, "fit") else "Make one with jaxreg.fit."
        raise TypeError(f"{name} must be a Fit, got {type(fit).__name__}. {hint}")
    return Sums(fit.moments, fit._meat, fit._spec)


def fit_of(sums: Sums) -> Fit:
    return sums.solved().fit()


class Model:
    """One dataset's solved models.

    A `Fit` stores moments and not solutions, since solving again is cheaper than the memory.
    """

    def __init__(self, moments: Moments, meat: Meat | ClusterMeat | None, spec: Spec) -> None:
        self.moments, self.meat, self.spec = moments, meat, spec
        lines = solve(moments, spec.n_covariates, spec.n_covariates)
        self.lines = self._with_errors(lines, meat.lines if meat else None)
        """Model A: a line for each group."""
        self.status = omnibus_status(self.lines, moments.count)

    @cached_property
    def parallel(self) -> Lines:
        """Model C: one slope for all groups, even those that have no line of their own.

        Do not first ask for it inside a loop's body.
        """
        parallel = solve(self.moments, 0, self.spec.n_covariates)
        if self.spec.covariance != "pooled":  # A lone row has no error variance of its own.
            lone = first_status((self.moments.count == 1, Status.TOO_FEW_ROWS))
            parallel = parallel._replace(group_status=worst(parallel.group_status, lone))
        return self._with_errors(parallel, self.meat.parallel if self.meat else None)

    @property
    def classical(self) -> "Model":
        """With the pooled covariance, to which sums of squares belong."""
        return self if self.spec.covariance == "pooled" else pooled_model(self.moments, self.spec)

    def _with_errors(self, lines: Lines, meat: Array | Changes | None) -> Lines:
        if isinstance(meat, Changes):
            return covariance.clustered(lines, meat, self.moments.count, self.spec.covariance)
        if meat is not None:
            return covariance.sandwich(lines, meat)
        if self.spec.covariance == "separate":
            return covariance.separate(lines)
        return covariance.pooled(lines)

    def fit(self) -> Fit:
        lines, outward = self.lines, self.spec.outward
        tested = has_numbers(lines.pair_status)
        # A perfect fit has lines, though no errors to put on them.
        drawn = lines.usable & (tested | (lines.pair_status == Status.PERFECT_FIT.value))
        if self.spec.is_clustered:  # So have lines with too few clusters.
            plain = self.classical.lines
            drawn |= plain.usable & has_numbers(plain.pair_status)
        tested &= lines.usable
        zero = lines.local(jnp.zeros((), lines.level.dtype))
        errors = lines.errors.moved(zero - lines.centre).within_groups()
        adjust_slope = adjust_stderr = None
        if n_controls := lines.common_slope.size:
            known = diagonal(lines.design.shared) > 0
            adjust_slope = _kept(known & drawn.any(), lines.common_slope)
            adjust_stderr = _root(known & tested.any(), diagonal(lines.errors.shared)[:n_controls])
        return Fit(
            intercept=_kept(drawn, lines.level_at(zero) + lines.centres.origin[-1]),
            slope=outward(_kept(drawn[:, None], lines.slope)),
            intercept_stderr=_root(tested, errors.level),
            slope_stderr=outward(_root(tested[:, None], diagonal(errors.slope))),
            adjust_slope=adjust_slope,
            adjust_stderr=adjust_stderr,
            residual_variance=blank(self.status, lines.variance),
            df=blank(self.status, lines.residuals.df),
            group_status=jnp.where(lines.usable & ~tested, lines.pair_status, lines.group_status),
            status=self.status,
            moments=self.moments,
            _meat=self.meat,
            _spec=self.spec,
        )


def pooled_model(moments: Moments, spec: Spec) -> Model:
    return Model(moments, None, spec.classical)


def _kept(keep: Array, value: Array) -> Array:
    return jnp.where(keep, value, jnp.nan)


def _root(keep: Array, variance: Array) -> Array:
    return _kept(keep, jnp.sqrt(jnp.where(keep, variance, 1)))


def read_meat(rows: Rows, layout: Layout, moments: Moments, spec: Spec) -> Meat | None:
    """The further passes that a sandwich needs, once the residuals are known."""
    if not spec.is_sandwich:
        return None

    def both(moments: Moments) -> tuple[Lines, Lines]:
        model = pooled_model(moments, spec)
        return model.lines, model.parallel

    solved = layout.per_dataset(both)(moments)
    return Meat(*(sandwich_sums(rows, layout, moments, lines, spec.covariance) for lines in solved))


def read_sums(spec: Spec, rows: Rows) -> Sums:
    """The passes over one dataset's rows."""
    layout = by_group(rows.group, spec.n_groups)
    moments = read_moments(rows, layout, spec.n_groups, spec.n_covariates)
    if spec.is_clustered:
        return Sums(moments, cluster_meat(spec, moments, cluster_moments(rows, spec)), spec)
    return Sums(moments, read_meat(rows, layout, moments, spec), spec)


def read_complete_sums(spec: Spec, rows: Rows) -> tuple[Sums, Array]:
    """The shortcut for outcomes that share a design, and whether it holds for this one."""
    moments, holds = complete_moments(rows, spec)
    meat = read_meat(rows, by_group(rows.group, spec.n_groups), moments, spec)
    return Sums(moments, meat, spec), holds


def sums_reader(data: Data) -> Reader:
    """The quicker way to read these data."""
    return data.reader(read_sums, read_complete_sums if data.shares_design else None)


def read_model(rows: Rows, spec: Spec) -> Model:
    return read_sums(spec, rows).solved()
