"""The last step of iteratively reweighted least squares (McCullagh and Nelder 1989, 2.5).

    z_i = eta_i + s_i / w_i,    with the working weight w_i and the score s_i

At the maximum, least squares of z returns the estimates. Its (X'WX)^-1 is their covariance, its
sandwiches are the model's, and its residual sum of squares is Pearson's chi-square.
"""

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import diagonal, divide, dot, matvec
from jaxreg._core.status import worst
from jaxreg._fitting.batches.cluster_moments import cluster_moments, drawn_clusters, solve_clusters
from jaxreg._fitting.batches.own_designs import one_fitting
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.estimates.estimability import Estimability
from jaxreg._fitting.estimates.estimates import Centres
from jaxreg._fitting.generalized.likelihood import Fitted
from jaxreg._fitting.generalized.model_matrix import ModelMatrix
from jaxreg._fitting.least_squares.solver import solve
from jaxreg._fitting.moments.controls import split_moments
from jaxreg._fitting.moments.grouping import by_row, group_sums
from jaxreg._fitting.moments.moments import Moments, extent_of, from_sums, with_variable
from jaxreg._fitting.moments.tolerances import rounding_error
from jaxreg._fitting.state import SolvedModel


def working_rows(fitted: Fitted) -> Rows:
    """With z as the outcome, and the working weights times the prior ones."""
    matrix, found = fitted.matrix, fitted.found
    eta = matrix.predictor(found.coefficients)
    score, _, weight = fitted.family.derivatives(matrix.y, matrix.n, eta)
    rows = fitted.rows.with_outcome(eta + score / weight)
    rows = rows.only(by_row(found.is_fitted, matrix.group) & (matrix.weight > 0))
    return rows._replace(weights=matrix.weight * weight, size=None)


def _working_moments(fitted: Fitted) -> Moments:
    """Those of `working_rows`, from sums in which many outcomes share the design's products."""
    found, prior = fitted.found, fitted.moments

    def sums(block: ModelMatrix) -> tuple[Array, Array, Array]:
        eta = block.predictor(found.coefficients)
        score, _, weight = fitted.family.derivatives(block.y, block.n, eta)
        pearson = group_sums(block.weight * score**2 / weight, block.group, block.n_groups)
        return block.information(block.weight * weight), block.score(block.weight * score), pearson

    information, score, pearson = map(found.kept, fitted.matrix.sum(sums))
    # About each group's level, z is X b without its first column, plus s / w.
    level, slopes = found.coefficients[:, 0], found.coefficients[:, 1:]
    with_z = matvec(information[:, :, 1:], slopes) + score
    squares = dot(slopes, (with_z + score)[:, 1:]) + pearson
    count, second = found.kept(prior.count), information[:, 1:, 1:]
    about = fitted.centre, information[:, 0, 1:], second
    noise = rounding_error(diagonal(second), count)
    design = from_sums(count, information[:, 0, 0], *about, extent_of(prior), noise)
    products = with_z[:, 1:] - (design.mean - fitted.centre) * with_z[:, :1]
    return with_variable(design, level, with_z[:, 0], products, squares)


def solve_working(fitted: Fitted, held_at: Array, times: Array | None = None) -> SolvedModel:
    """With the common variables `held_at` these values, for all groups or for each.

    `times` says how often a resample has each cluster. The prior weights allow for that already.
    """
    variant, spec = fitted.variant, fitted.variant.spec
    if not spec.needs_residuals:
        moments = split_moments(_working_moments(fitted), spec.n_covariates)
        return _completed(SolvedModel(solve(variant, *moments, held_at=held_at)), fitted)
    rows = working_rows(fitted)
    if times is None or rows.cluster is None or rows.weights is None:
        return _completed(one_fitting(variant, rows, held_at).solved(), fitted)
    once = divide(rows.weights, times[rows.cluster.codes].astype(rows.weights.dtype))
    parts = cluster_moments(rows._replace(weights=once), spec)
    solved = solve_clusters(variant, drawn_clusters(parts, times), parts, times, held_at)
    return _completed(solved, fitted)


def _completed(solved: SolvedModel, fitted: Fitted) -> SolvedModel:
    """With the search's statuses, and the mean x under the prior weights, not the working ones."""
    (origin, mean, grand_mean), r = solved.lines.centres, fitted.variant.spec.n_covariates
    grand_mean = jnp.append(fitted.mean[:r] - origin[:r], grand_mean[-1])
    group_status, pair_status, aliasing = solved.lines.estimability
    estimability = Estimability(
        worst(fitted.found.status, group_status), worst(fitted.status, pair_status), aliasing
    )
    centres = Centres(origin, mean, grand_mean)
    return solved._replace(lines=solved.lines._replace(centres=centres, estimability=estimability))
