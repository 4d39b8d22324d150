"""Estimates with intervals: the gap at a point, along a grid, and overall."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxreg._core import checks
from jaxreg._core.result import Result
from jaxreg._core.status import Status, blank, first_status, has_numbers, worst
from jaxreg._linear.family import Family, Rule, family_of
from jaxreg._linear.gap import Estimate, Gap, for_pairs, line_of
from jaxreg._linear.model import Fit, Model
from jaxreg._linear.request import Pairs, Request, Within, ask
from jaxreg._runtime.padding import trimmed


class Effect(Result):
    """An estimate with its t test and confidence interval.

    Attributes:
        estimate, stderr: For a difference, the later group minus the reference.
        statistic, df, pvalue: The two-sided t test of zero. In a simultaneous family the p-value
            is adjusted, so it is below alpha exactly when the interval leaves out zero.
        low, high: The interval.
        at: The value of x that the estimate is for.
        status: A `Status` code.
    """

    estimate: Array
    stderr: Array
    statistic: Array
    df: Array
    pvalue: Array
    low: Array
    high: Array
    at: Array
    status: Array


class Tally(Result):
    """How many points have an interval wholly above zero, wholly below, or around it.

    `undecided_above` is the part of `undecided` whose estimate is positive.
    """

    above: Array
    below: Array
    undecided: Array
    undecided_above: Array
    status: Array


def t_ratio(estimate: Estimate) -> tuple[Array, Array, Array]:
    """The standard error, t and its degrees of freedom."""
    # Harmless stand-ins keep a bad dataset's NaN out of the gradients of shared inputs.
    variance = jnp.where(has_numbers(estimate.status), estimate.variance, 1)
    precision = jax.lax.rsqrt(variance)
    return (
        variance * precision,
        estimate.value * precision,
        jnp.where(estimate.df > 0, estimate.df, 1),
    )


def effect(estimate: Estimate, at: Array, alpha: Array, family: Rule) -> Effect:
    value, status, (stderr, t, df) = estimate.value, estimate.status, t_ratio(estimate)
    margin = family.critical(alpha, df) * stderr
    pvalue = family.pvalue(t, df)
    numbers = value, stderr, t, df, pvalue, value - margin, value + margin
    return Effect(*(blank(status, number) for number in numbers), at, status)  # type: ignore[call-arg]


def _position(model: Model, local: Array, status: Array) -> Array:
    origin = model.lines.origin[: model.spec.n_covariates]
    return model.spec.outward(blank(status, origin + local))


def ancova_effect(model: Model, request: Request, gap: Gap, parallel: Gap) -> Effect:
    centre = _position(model, gap.centre, gap.status)
    return effect(parallel.at_centre(), centre, request.alpha, Family(max_df=request.max_df))


def safer_effect(model: Model, request: Request, gap: Gap) -> Effect:
    centre = _position(model, gap.centre, gap.status)
    return effect(gap.at_centre(), centre, request.alpha, Family(max_df=request.max_df))


def average_effect(model: Model, request: Request, gap: Gap) -> Effect:
    mean = model.lines.grand_mean[: model.spec.n_covariates]
    estimate, at = gap.off_centre(mean - gap.centre), _position(model, mean, gap.status)
    return effect(estimate, at, request.alpha, Family(max_df=request.max_df))


def ancova_of(model: Model, request: Request) -> Effect:
    gaps = model.gaps(request.pairs), model.parallel_gaps(request.pairs)
    return for_pairs(partial(ancova_effect, model, request), *gaps)


def safer_ancova_of(model: Model, request: Request) -> Effect:
    return for_pairs(partial(safer_effect, model, request), model.gaps(request.pairs))


def average_distance_of(model: Model, request: Request) -> Effect:
    return for_pairs(partial(average_effect, model, request), model.gaps(request.pairs))


def ancova(fit: Fit, *, alpha: float = 0.05, pairs: Pairs = None) -> Effect:
    """The standard ANCOVA effect: the gap between parallel lines (Visco, eq. 16).

    It assumes equal slopes. `pairs` is as in `difference`.

    >>> import jaxreg
    >>> effect = jaxreg.ancova(jaxreg.fit(*jaxreg.datasets.arrays("rogosa")))
    >>> print(f"{effect.estimate:.2f} ({effect.low:.2f}, {effect.high:.2f})")
    1.43 (-0.03, 2.89)
    """
    return ask(ancova_of, fit, alpha=alpha, pairs=pairs)


def safer_ancova(fit: Fit, *, alpha: float = 0.05, pairs: Pairs = None) -> Effect:
    """The gap at the centre of accuracy, which is returned as `at` (Rogosa 1980, eqs. 12, 14).

    For two groups the estimate is ANCOVA's, but the test holds when the slopes differ.

    >>> import jaxreg
    >>> effect = jaxreg.safer_ancova(jaxreg.fit(*jaxreg.datasets.arrays("rogosa")))
    >>> print(f"{effect.estimate:.2f} at x = {effect.at:.2f}")
    1.43 at x = 1.47
    """
    return ask(safer_ancova_of, fit, alpha=alpha, pairs=pairs)


def average_distance(fit: Fit, *, alpha: float = 0.05, pairs: Pairs = None) -> Effect:
    """The mean gap over all rows: the gap at the grand mean of x (Rogosa 1980, eqs. 15-17).

    >>> import jaxreg
    >>> effect = jaxreg.average_distance(jaxreg.fit(*jaxreg.datasets.arrays("rogosa")))
    >>> print(f"({effect.low:.2f}, {effect.high:.2f})")
    (0.09, 2.76)
    """
    return ask(average_distance_of, fit, alpha=alpha, pairs=pairs)


def slope_differences_of(model: Model, request: Request) -> Effect:
    def one(gap: Gap) -> Effect:
        family = family_of(model, request, gap)

        def along(index: Any) -> Effect:
            estimate = gap.slope_along(index)
            return effect(estimate, jnp.full_like(gap.level, jnp.nan), request.alpha, family)

        return jax.vmap(along)(jnp.arange(gap.slope.size)) if model.spec.multiple else along(0)

    return for_pairs(one, model.gaps(request.pairs))


def slope_difference(fit: Fit, *, alpha: float = 0.05, pairs: Pairs = None) -> Effect:
    """The difference between the slopes, with a last axis of covariates if the fit has one.

    It holds at every x, so `at` is NaN.

    >>> import jaxreg
    >>> effect = jaxreg.slope_difference(jaxreg.fit(*jaxreg.datasets.arrays("rogosa")))
    >>> print(f"{effect.estimate:.2f} ({effect.low:.2f}, {effect.high:.2f})")
    2.00 (-0.03, 4.02)
    """
    return ask(slope_differences_of, fit, alpha=alpha, pairs=pairs)


def adjusted_means_of(model: Model, request: Request) -> Effect:
    def one(group: Array) -> Effect:
        line = line_of(model.parallel, group)
        at = _position(model, model.lines.grand_mean[: model.spec.n_covariates], line.status)
        return effect(line.at_centre(), at, request.alpha, Family())

    return jax.vmap(one)(jnp.arange(model.spec.n_groups))


def adjusted_means(fit: Fit, *, alpha: float = 0.05) -> Effect:
    """The parallel lines' heights at the grand mean of x (Visco). Adds an axis of groups.

    >>> import jaxreg
    >>> means = jaxreg.adjusted_means(jaxreg.fit(*jaxreg.datasets.arrays("eqslo")))
    >>> print(means.estimate.round(3))
    [ 9.  18.8]
    """
    return ask(adjusted_means_of, fit, alpha=alpha)


def effects_along(model: Model, request: Request, gap: Gap, family: Rule) -> Effect:
    """The gap at the request's point, or at each point of its grid."""

    def at(x: Array) -> Effect:
        estimate, faults = gap.at(x), [(~jnp.isfinite(x).all(), Status.NON_FINITE)]
        if request.within is not None:
            covered = (request.within[0] <= x[0]) & (x[0] <= request.within[1])
            faults.append((~covered, Status.INVALID_INPUT))
        estimate = estimate._replace(status=worst(estimate.status, first_status(*faults)))
        return effect(estimate, model.spec.outward(x), request.alpha, family)

    return (jax.vmap(at) if request.is_grid else at)(request.points)


def differences_of(model: Model, request: Request) -> Effect:
    def one(gap: Gap) -> Effect:
        return effects_along(model, request, gap, family_of(model, request, gap))

    return for_pairs(one, model.gaps(request.pairs))


def difference(
    fit: Fit,
    at: ArrayLike,
    *,
    alpha: float = 0.05,
    simultaneous: bool | str = False,
    pairs: Pairs = None,
    n_outcomes: int = 1,
) -> Effect:
    """The gap between the lines at x = `at`, which broadcasts against the datasets.

    Args:
        simultaneous: What the confidence holds over (Potthoff 1964). False: one pair at one x.
            "x": one pair at all x. "pairs": all pairs at one x. True: all pairs at all x.
        pairs: "all", "reference" (each group against group 0) or a list of (reference, other)
            codes. Results gain an axis of pairs, in the order (0, 1), (0, 2), ..., (1, 2), ...
            The default is "all", without that axis if there are just two groups.
        n_outcomes: Make the confidence hold over this many outcomes too, with alpha / p.

    >>> import jaxreg
    >>> fitted = jaxreg.fit(*jaxreg.datasets.arrays("rogosa"))
    >>> print(f"{jaxreg.difference(fitted, 2.0).estimate:.3f}")
    2.482
    """
    options = {"simultaneous": simultaneous, "pairs": pairs, "n_outcomes": n_outcomes}
    return ask(differences_of, fit, at=at, alpha=alpha, **options)


def band(
    fit: Fit,
    grid: ArrayLike,
    *,
    alpha: float = 0.05,
    simultaneous: bool | str = False,
    within: Within = None,
    pairs: Pairs = None,
    n_outcomes: int = 1,
) -> Effect:
    """As `difference`, at every point of `grid`, which becomes the result's last axis.

    `grid` has shape (..., points), or (..., points, r) with several covariates.
    `within=(low, high)` gives the exact simultaneous band over that range of x, which is narrower
    than the band for all x. It is NaN outside the range.

    >>> import jaxreg
    >>> fitted = jaxreg.fit(*jaxreg.datasets.arrays("rogosa"))
    >>> print(jaxreg.band(fitted, [1.0, 2.0], simultaneous=True).low > 0)
    [False  True]
    """
    options = {"simultaneous": simultaneous, "pairs": pairs, "n_outcomes": n_outcomes}
    grid = checks.array("grid", grid)
    effects = ask(differences_of, fit, grid=grid, alpha=alpha, within=within, **options)
    return trimmed(effects, effects.estimate.ndim - 1, grid.shape[-1 - fit._spec.multiple])


def tally_of(model: Model, request: Request) -> Tally:
    found = differences_of(model, request)
    undecided = (found.low <= 0) & (found.high >= 0)
    verdicts = found.low > 0, found.high < 0, undecided, undecided & (found.estimate > 0)
    status = model.gaps(request.pairs).status
    return Tally(*(each.sum(-1) for each in verdicts), status)  # type: ignore[call-arg]


def tally(
    fit: Fit,
    points: ArrayLike,
    *,
    alpha: float = 0.05,
    simultaneous: bool | str = True,
    within: Within = None,
    pairs: Pairs = None,
    n_outcomes: int = 1,
) -> Tally:
    """Count the points where the gap is surely above zero, surely below, or undecided.

    Pass the observed x as `points` for Potthoff's (1964) use 4b. NaN points are not counted.

    >>> import jaxreg
    >>> x, y, group = jaxreg.datasets.arrays("rogosa")
    >>> print(jaxreg.tally(jaxreg.fit(x, y, group), x).above)
    8
    """
    options = {"simultaneous": simultaneous, "pairs": pairs, "n_outcomes": n_outcomes}
    return ask(tally_of, fit, points=points, alpha=alpha, within=within, **options)
