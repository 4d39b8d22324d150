"""The simple effect D(x) = (a_1 - a_0) + (b_1 - b_0)'x, at a point and as a confidence band."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core import checks
from jaxreg._core.choices import Alternative, Simultaneous
from jaxreg._core.precision import in_float64_if_given
from jaxreg._core.status import Status, first_status, worst
from jaxreg._core.types import ArrayLike
from jaxreg._fitting.estimates.gap import Gap, for_pairs
from jaxreg._fitting.model import Model
from jaxreg._fitting.state import Fit, state_of
from jaxreg._inference.multiplicity.families import Multiplicity, multiplicity_of, pointwise
from jaxreg._inference.request import Pairs, Request, Within, infer
from jaxreg._inference.t_tests import Effect, t_test
from jaxreg._runtime.padding import trimmed


def effects_along(model: Model, request: Request, gap: Gap, multiplicity: Multiplicity) -> Effect:
    """The gap at the request's point, or at each point of its grid."""

    def at(x: Array) -> Effect:
        covariates = model.covariates_at(x)
        estimate, status = gap.at(covariates), model.status_at(covariates)
        if request.within is not None:
            covered = (request.within[0] <= x[0]) & (x[0] <= request.within[1])
            status = worst(status, first_status((~covered, Status.INVALID_INPUT)))
        estimate = estimate._replace(status=worst(worst(gap.status, status), estimate.status))
        return t_test(estimate, model.spec.as_points(x), multiplicity.at(covariates), request)

    return (jax.vmap(at) if request.is_grid else at)(request.points)


def differences_of(model: Model, request: Request) -> Effect:
    def of_pair(gap: Gap) -> Effect:
        return effects_along(
            model, request, gap, multiplicity_of(model.lines, request, gap, model.curve)
        )

    return for_pairs(of_pair, model.gaps(request.pairs))


def lines_along(model: Model, request: Request) -> Effect:
    """Each group's own line in place of each pair's gap, one point at a time."""

    lines = model.own_lines(request.focal)

    def of_group(group: Array) -> Effect:
        return effects_along(model, request, lines.line(group), pointwise(request))

    return jax.vmap(of_group)(jnp.arange(len(lines.level)))


def difference(
    fit: Fit,
    at: ArrayLike,
    *,
    alpha: float = 0.05,
    simultaneous: Simultaneous = False,
    pairs: Pairs = None,
    n_outcomes: int = 1,
    alternative: Alternative = "two-sided",
) -> Effect:
    """The gap between the lines at x = `at`, which broadcasts against the datasets.

    Args:
        fit: From `fit` or one of its variants.
        at: The value of x. With several covariates it has a last axis of them.
        alpha: One less the confidence level.
        simultaneous: What the confidence holds over (Potthoff 1964). False: one pair at one x.
            "x": one pair at all x. "pairs": all pairs at one x. True: all pairs at all x.
            "tukey" (all pairs) and "dunnett" (each group against group 0) also hold at one x, and
            give shorter intervals than "pairs", which is Scheffe's bound for all contrasts.
        pairs: "all", "reference" (each group against group 0) or a list of (reference, other)
            codes. Results gain an axis of pairs, in the order (0, 1), (0, 2), ..., (1, 2), ...
            The default is "all", without that axis if there are just two groups.
        n_outcomes: Make the confidence hold over this many outcomes too, with alpha / p.
        alternative: "less" or "greater", for a one-sided test that the gap is below or above zero,
            with its one limit. Dunnett's method then narrows, as does a single interval. Scheffe's
            and Tukey's bounds hold for both directions at once, and stay as they are.

    >>> import jaxreg
    >>> fitted = jaxreg.fit(*jaxreg.datasets.arrays("rogosa"))
    >>> print(f"{jaxreg.difference(fitted, 2.0).estimate:.3f}")
    2.482
    """
    options = {
        "simultaneous": simultaneous,
        "pairs": pairs,
        "n_outcomes": n_outcomes,
        "alternative": alternative,
    }
    return infer(differences_of, fit, at=at, alpha=alpha, **options)


@in_float64_if_given
def band(
    fit: Fit,
    grid: ArrayLike,
    *,
    alpha: float = 0.05,
    simultaneous: Simultaneous = False,
    within: Within = None,
    pairs: Pairs = None,
    n_outcomes: int = 1,
    alternative: Alternative = "two-sided",
) -> Effect:
    """As `difference`, at every point of `grid`, which becomes the result's last axis.

    Args:
        fit: From `fit` or one of its variants.
        grid: The values of x, (..., points), or (..., points, r) with several covariates.
        alpha: One less the confidence level.
        simultaneous, pairs, n_outcomes, alternative: As in `difference`.
        within: (low, high), for the exact simultaneous band over that range of x. It is narrower
            than the band for all x, and NaN outside the range. For a curve the default is the
            data's range.

    >>> import jaxreg
    >>> fitted = jaxreg.fit(*jaxreg.datasets.arrays("rogosa"))
    >>> print(jaxreg.band(fitted, [1.0, 2.0], simultaneous=True).low > 0)
    [False  True]
    """
    options = {
        "simultaneous": simultaneous,
        "pairs": pairs,
        "n_outcomes": n_outcomes,
        "alternative": alternative,
    }
    grid = checks.array("grid", grid)
    effects = infer(differences_of, fit, grid=grid, alpha=alpha, within=within, **options)
    return trimmed(
        effects, effects.estimate.ndim - 1, grid.shape[-1 - state_of(fit).spec.has_point_axis]
    )


def predict(
    fit: Fit, at: ArrayLike, *, alpha: float = 0.05, alternative: Alternative = "two-sided"
) -> Effect:
    """Each group's own line at x = `at`, with its confidence limits. Adds a last axis of groups.

    The limits are for the line, and not for a new row. Controls are held at their means, and a
    generalised model's lines are on the scale of its link.

    Args:
        fit: From `fit` or one of its variants. A focal variable has the lines that its fit shows.
        at: The value of x, as in `difference`. For one dataset, a list gives several points.
        alpha: One less the confidence level.
        alternative: As in `difference`, for each height against zero.

    >>> import jaxreg
    >>> heights = jaxreg.predict(jaxreg.fit(*jaxreg.datasets.arrays("whiteside")), 5.0)
    >>> print(heights.estimate.round(2))
    [4.89 3.33]
    """
    state_of(fit).spec.require("predict")
    return infer(lines_along, fit, at=at, alpha=alpha, alternative=alternative)
