"""A generalised model's `Solution`, from Fisher's information at the maximum.

    cov(b) = (X'WX)^-1,    with the working weights w_i

A row's score s_i is w_i times its working residual. Those give any sandwich, and the sum of
s_i^2 / w_i is Pearson's chi-square (McCullagh and Nelder 1989, 2.5).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import divide, quadratic, some, total
from jaxreg._core.status import Status, worst
from jaxreg._fitting.covariance.robust import influence_of
from jaxreg._fitting.covariance.solution import GroupResiduals, KnownVariance, Solution
from jaxreg._fitting.estimates.estimability import Estimability
from jaxreg._fitting.estimates.estimates import Centres
from jaxreg._fitting.generalized.likelihood import Fitted
from jaxreg._fitting.linear.design import DesignSums
from jaxreg._fitting.linear.factorisation import Factorisation, factorise, group_df_of
from jaxreg._fitting.moments.group_lines import centres_of
from jaxreg._fitting.moments.grouping import by_row, group_sums
from jaxreg._fitting.moments.tolerances import rounding_error


class Information(NamedTuple):
    """X'WX, factorised, with the rows' working weights and residuals."""

    sums: DesignSums
    design: Factorisation
    weights: Array
    residuals: Array

    @staticmethod
    def of(
        fitted: Fitted, held_at: Array | None = None, times: Array | None = None
    ) -> "Information":
        """`held_at` is as in `factorise`, and by default the mean under the prior weights.

        `times` says how often a resample has each cluster. The rows' weights allow for it.
        """
        data, found, rows = fitted.data, fitted.found, fitted.design.rows
        score, _, weights = data.derivatives(fitted.family, found.coefficients)
        weights = jnp.where(by_row(found.is_fitted, data.matrix.group), weights, 0)
        sums = fitted.design.sums(weights).for_model(fitted.variant)
        if times is not None and rows.cluster is not None:
            repeats = jnp.where(weights > 0, times[rows.cluster.codes], 0).astype(jnp.int32)
            count = group_sums(repeats, data.matrix.group, data.matrix.n_groups)
            sums = sums._replace(moments=sums.moments._replace(count=count.astype(jnp.int32)))
        held_at = fitted.prior.grand_mean(found.is_fitted) if held_at is None else held_at
        design = factorise(fitted.variant, sums, held_at)
        weights = jnp.where(by_row(design.groups.usable, data.matrix.group), weights, 0)
        return Information(sums, design, weights, divide(score, weights))


def solution_of(
    fitted: Fitted, held_at: Array | None = None, times: Array | None = None
) -> Solution:
    spec, matrix, cluster = fitted.variant.spec, fitted.data.matrix, fitted.design.rows.cluster
    sums, design, weights, residuals = Information.of(fitted, held_at, times)
    # One more step, of Fisher's scoring, doubles the digits of the search.
    step = design.inverse.times(design.groups.kept(matrix.products(weights * residuals)))
    coefficients = fitted.found.kept(fitted.found.coefficients) + step
    reported = design.reported(coefficients)

    pearson = group_sums(weights * residuals**2, matrix.group, matrix.n_groups)
    noise = rounding_error(quadratic(design.gram, coefficients) + design.groups.weight)
    pearson = jnp.where(pearson > noise, pearson, 0)
    in_groups = GroupResiduals(pearson, total(pearson), design.df, group_df_of(design), pearson < 0)
    estimability = Estimability(
        worst(fitted.found.status, design.groups.status),
        worst(fitted.status, design.status),
        design.aliasing,
    )
    if spec.is_robust:
        is_exact = some(design.groups.usable) & (in_groups.total == 0)
        estimability = estimability.failing((is_exact, Status.PERFECT_FIT))

    if times is not None and cluster is not None:
        weights = divide(weights, times[cluster.codes])
    influence = influence_of(fitted.variant, sums, design, matrix, weights, cluster, times=times)
    return Solution(
        centres=working_centres(fitted.prior, fitted.found.is_fitted, sums, design),
        level=reported.lines[:, 0],
        slope=reported.lines[:, 1:],
        common_slope=reported.common,
        control_slope=reported.controls,
        unscaled=design.unscaled(),
        residuals=in_groups,
        estimability=estimability,
        assumed=KnownVariance(),
        robust=influence and influence.errors(design, matrix, weights, residuals, in_groups),
    )


def working_centres(
    prior: DesignSums, is_fitted: Array, sums: DesignSums, design: Factorisation
) -> Centres:
    """A group's mean x is under the working weights, and the mean of all under the prior ones."""
    origin, mean, _ = centres_of(sums.moments, design.groups)
    r = len(origin)
    grand_mean = (sums.basis.origin[:r] - origin) + prior.mean(is_fitted)[:r]
    return Centres(
        jnp.pad(origin, (0, 1)), jnp.pad(mean, ((0, 0), (0, 1))), jnp.pad(grand_mean, (0, 1))
    )
