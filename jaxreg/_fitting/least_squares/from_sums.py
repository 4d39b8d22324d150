"""Least squares from sums alone: those of a stream, a query engine, a resample or two merged fits.

They enter the solver that rows do. With each cluster's sums there is a cluster sandwich too, since
a cluster's score is X_c'W_c y_c - X_c'W_c X_c b.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import crossprod, diagonal, divide, dot, matvec, outer, total, with_ones
from jaxreg._core.status import Status
from jaxreg._fitting.covariance.cluster_sums import ClusterSums
from jaxreg._fitting.covariance.clusters import ClusterInfluence
from jaxreg._fitting.covariance.solution import Solution
from jaxreg._fitting.design.spec import Spec, Variant, variants_of
from jaxreg._fitting.least_squares.solver import OutcomeSums, Solver, state_from
from jaxreg._fitting.linear.design import Basis, DesignSums, value_rounding
from jaxreg._fitting.linear.factorisation import Factorisation
from jaxreg._fitting.moments.moments import (
    Moments,
    controls_in,
    joined,
    means_about,
    noise_of,
    origin_of,
    variables,
)
from jaxreg._fitting.moments.tolerances import rounding_error
from jaxreg._fitting.state import BothModels, FitState

_RESOLVED = 1e-5
"""Sums show a column to be an alias only if they would show this small a share of it to be left."""


class Parts(NamedTuple):
    """Each cluster's sums in each group, with first axes (G, g). y is about its group's centre."""

    n_rows: Array
    gram: Array
    products: Array
    squares: Array

    @staticmethod
    def of(moments: Moments, centre: Array) -> "Parts":
        """From the moments of all the variables, about each group's centre of those, (g, k)."""
        offset = with_ones(means_about(moments, centre))
        gram = jnp.pad(moments.cross, [(0, 0)] * moments.count.ndim + [(1, 0), (1, 0)])
        gram += moments.weight[..., None, None] * outer(offset, offset)
        gram = jnp.where(moments.count[..., None, None] > 0, gram, 0)
        return Parts(moments.count, gram[..., :-1, :-1], gram[..., :-1, -1], gram[..., -1, -1])

    def for_model(self, variant: Variant) -> "Parts":
        if not variant.drops_product:
            return self
        kept = variant.columns
        return self._replace(
            gram=self.gram[..., kept, :][..., kept], products=self.products[..., kept]
        )

    def drawn(self, times: Array) -> "Parts":
        """The sums of all, if each is there this many times."""
        count = (times[:, None].astype(jnp.int32) * self.n_rows).sum(0, dtype=jnp.int32)
        return Parts(count, *(crossprod(times, each) for each in self[1:]))


def sums_of(spec: Spec, every: Moments) -> tuple[DesignSums, OutcomeSums]:
    """From each group's moments of the covariates, the controls and y."""
    design, sums = variables(every, slice(-1)), Parts.of(every, every.mean)
    origin, weight = origin_of(design), every.weight[:, None]
    offset = jnp.where(weight > 0, design.mean - origin, 0)
    about_origin = diagonal(design.cross) + weight * offset**2
    spread = jnp.sqrt(divide(total(about_origin, 0), total(weight, 0)))
    rounding = value_rounding(spec, design.mean)
    basis = Basis.untransformed(design.mean, origin, rounding, jax.lax.stop_gradient(spread))
    noise = jnp.column_stack([rounding_error(every.weight), noise_of(design)])
    return (
        DesignSums(basis, sums.gram, noise, variables(every, slice(spec.n_covariates))),
        OutcomeSums(every.mean[:, -1], sums.products, sums.squares),
    )


class Clusters(NamedTuple):
    """The clusters' sums, and how often each is in the dataset."""

    parts: Parts
    times: Array


def fit_sums(
    spec: Spec, design: DesignSums, outcome: OutcomeSums, clusters: Clusters | None = None
) -> FitState:
    """A cluster sandwich needs the `clusters`."""
    if spec.is_plain:
        return state_from(spec, design, outcome, None)
    solved = (_solved(variant, design, outcome, clusters)[0] for variant in variants_of(spec))
    return state_from(spec, design, outcome, BothModels(*solved))


def _solved(
    variant: Variant, sums: DesignSums, outcome: OutcomeSums, clusters: Clusters | None
) -> tuple[Solution, Factorisation]:
    solver = Solver.of(variant, sums)
    design, (solution, b) = solver.design, solver.solve(variant, outcome.moments(sums), outcome)
    if clusters is None or not variant.spec.is_robust:
        return solution, design

    def of_usable_groups(part: Parts) -> Parts:
        return jax.tree.map(design.groups.kept, part)

    count, gram, products, squares = jax.vmap(of_usable_groups)(clusters.parts.for_model(variant))
    count, lines = count.astype(b.dtype), slice(1 + variant.spec.n_covariates)
    whole = gram if variant.spec.covariance == "CR3" else None
    of_design = ClusterSums(clusters.times, count, count, gram[..., lines, lines], whole)
    scores = products - matvec(gram, b)
    sse = squares - dot(products + scores, b)
    influence = ClusterInfluence.of(design, of_design, None)
    robust = influence.from_scores(design, scores, sse, solution.residuals)
    return solution._replace(robust=robust), design


def fit_moments(
    spec: Spec,
    every: Moments,
    of_clusters: Moments | None = None,
    singletons: BothModels[Array] | None = None,
) -> FitState:
    """From each group's moments of all the variables, and for a cluster sandwich each cluster's.

    Moments do not tell which rows a control fits exactly. `singletons` counts them, (G, g).
    """
    if spec.is_plain:
        return FitState(every, spec)
    sums, outcome = sums_of(spec, every)

    def solved(variant: Variant, n_singletons: Array | int) -> Solution:
        clusters = None
        if of_clusters is not None:
            parts = Parts.of(of_clusters, every.mean)
            parts = parts._replace(n_rows=parts.n_rows - n_singletons)
            clusters = Clusters(parts, jnp.ones_like(of_clusters.weight[:, 0]))
        solution, design = _solved(variant, sums, outcome, clusters)
        is_doubtful = _may_have_lost_a_control(spec, sums.for_model(variant), design)
        estimability = solution.estimability.failing((is_doubtful, Status.LOW_PRECISION))
        return solution._replace(estimability=estimability)

    both = BothModels(*map(solved, variants_of(spec), singletons or (0, 0)))
    return unsolved(spec, every)._replace(solved=both)


def _may_have_lost_a_control(spec: Spec, sums: DesignSums, design: Factorisation) -> Array:
    """Whether one was skipped where the sums are too coarse to show that it is an alias."""
    inverse = design.inverse
    noise = inverse.like_pivots(design.groups.kept(sums.noise))
    squares = inverse.like_pivots(diagonal(design.gram))
    is_doubtful = (inverse.pivots == 0) & (noise > _RESOLVED**2 * squares) & (squares > noise)
    return is_doubtful[len(is_doubtful) - spec.n_controls :].any()


def unsolved(spec: Spec, every: Moments) -> FitState:
    """The moments of all the variables, in the parts that a state keeps."""
    if not spec.n_controls:
        return FitState(every, spec)
    r = spec.n_covariates
    x, y = variables(every, slice(r)), variables(every, slice(-1, None))
    return FitState(
        moments=joined(x, y, every.cross[:, :r, -1:]),
        spec=spec,
        controls=controls_in(variables(every, slice(-1)), r),
        with_controls=every.cross[:, r:-1, -1],
    )
