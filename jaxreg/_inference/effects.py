"""The overall effects: the gap D(x) between two lines, at the x that each of them names.

ANCOVA's is that of the parallel lines. The safer ANCOVA is D at the centre of accuracy, and the
average distance is D at the grand mean. The slope difference is D's own slope.
"""

from collections.abc import Callable
from typing import get_args

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core import checks
from jaxreg._core.choices import Alternative, OverPairs
from jaxreg._core.status import blank, has_estimate
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.block_covariance import Position
from jaxreg._fitting.estimates.estimates import Estimates
from jaxreg._fitting.estimates.gap import Gap, for_pairs
from jaxreg._fitting.model import Model
from jaxreg._fitting.state import Fit, state_of
from jaxreg._inference.multiplicity.families import multiplicity_of, pointwise
from jaxreg._inference.request import Pairs, Request, Statistic, infer
from jaxreg._inference.t_tests import Effect, t_test


def _position(model: Model, local: Array, status: Array) -> Array:
    origin = model.lines.centres.origin[: model.spec.n_covariates]
    return model.point_of(jnp.where(has_estimate(status), origin + local, jnp.nan))


def _judged_pairs(
    model: Model, request: Request, lines: Estimates, place: Callable[[Gap], Array] | None = None
) -> Effect:
    """Each pair's gap between `lines`, at its own centre or at the offset that `place` gives."""
    separate = model.gaps(request.pairs)
    gaps = separate if lines is model.lines else lines.gaps(request.pairs)
    offset = (lambda gap: jnp.zeros_like(gap.centre)) if place is None else place
    multiplicity = multiplicity_of(lines, request)
    rule = multiplicity.at(for_pairs(lambda gap: gap.origin + gap.centre + offset(gap), gaps))

    def of_pair(gap: Gap, of_separate: Gap) -> Effect:
        at = _position(model, of_separate.centre + offset(of_separate), of_separate.status)
        return t_test(gap.off_centre(offset(gap)), at, rule, request)

    return for_pairs(of_pair, gaps, separate)


def ancova_of(model: Model, request: Request) -> Effect:
    return _judged_pairs(model, request, model.parallel)


def safer_ancova_of(model: Model, request: Request) -> Effect:
    return _judged_pairs(model, request, model.lines)


def average_distance_of(model: Model, request: Request) -> Effect:
    mean = model.lines.centres.grand_mean[: model.spec.n_covariates]
    return _judged_pairs(model, request, model.lines, lambda gap: mean - gap.centre)


def _infer_pairs(
    statistic: Statistic[Effect],
    fit: Fit,
    alpha: float,
    pairs: Pairs,
    simultaneous: bool | str,
    alternative: Alternative,
) -> Effect:
    checks.option("simultaneous", simultaneous, get_args(OverPairs))
    return infer(
        statistic, fit, alpha=alpha, pairs=pairs, simultaneous=simultaneous, alternative=alternative
    )


def ancova(
    fit: Fit,
    *,
    alpha: float = 0.05,
    pairs: Pairs = None,
    simultaneous: OverPairs = False,
    alternative: Alternative = "two-sided",
) -> Effect:
    """The standard ANCOVA effect: the gap between parallel lines (Visco, eq. 16).

    It assumes equal slopes, and uses every row, also of groups that have no line of their own.
    `at` is the centre of accuracy, or NaN without both lines.

    Args:
        fit: From `fit` or one of its variants.
        alpha: One less the confidence level.
        pairs, alternative: As in `difference`.
        simultaneous: With three or more groups, make the p-values and intervals hold over pairs:
            "tukey" for all pairs, "dunnett" for each group against group 0, or "pairs" for
            Scheffe's bound, which holds for every contrast.

    >>> import jaxreg
    >>> effect = jaxreg.ancova(jaxreg.fit(*jaxreg.datasets.arrays("rogosa")))
    >>> print(f"{effect.estimate:.2f} ({effect.low:.2f}, {effect.high:.2f})")
    1.43 (-0.04, 2.90)
    """
    return _infer_pairs(ancova_of, fit, alpha, pairs, simultaneous, alternative)


def safer_ancova(
    fit: Fit,
    *,
    alpha: float = 0.05,
    pairs: Pairs = None,
    simultaneous: OverPairs = False,
    alternative: Alternative = "two-sided",
) -> Effect:
    """The gap at the centre of accuracy, which is returned as `at` (Rogosa 1980, eqs. 12, 14).

    For two groups the estimate is ANCOVA's, but the test holds when the slopes differ.

    Args:
        fit: From `fit` or one of its variants.
        alpha: One less the confidence level.
        pairs, alternative: As in `difference`.
        simultaneous: As in `ancova`.

    >>> import jaxreg
    >>> effect = jaxreg.safer_ancova(jaxreg.fit(*jaxreg.datasets.arrays("rogosa")))
    >>> print(f"{effect.estimate:.2f} at x = {effect.at:.2f}")
    1.43 at x = 1.47
    """
    return _infer_pairs(safer_ancova_of, fit, alpha, pairs, simultaneous, alternative)


def average_distance(
    fit: Fit,
    *,
    alpha: float = 0.05,
    pairs: Pairs = None,
    simultaneous: OverPairs = False,
    alternative: Alternative = "two-sided",
) -> Effect:
    """The mean gap over all rows: the gap at the grand mean of x (Rogosa 1980, eqs. 15-17).

    For a curve that bends it is not the gap at the mean x, so `at` is NaN.

    Args:
        fit: From `fit` or one of its variants.
        alpha: One less the confidence level.
        pairs, alternative: As in `difference`.
        simultaneous: As in `ancova`.

    >>> import jaxreg
    >>> effect = jaxreg.average_distance(jaxreg.fit(*jaxreg.datasets.arrays("rogosa")))
    >>> print(f"({effect.low:.2f}, {effect.high:.2f})")
    (0.07, 2.78)
    """
    return _infer_pairs(average_distance_of, fit, alpha, pairs, simultaneous, alternative)


def slope_differences_of(model: Model, request: Request) -> Effect:
    multiplicity, gaps = multiplicity_of(model.lines, request), model.gaps(request.pairs)

    def along(index: Position) -> Effect:
        rule = multiplicity.along(index)

        def of_pair(gap: Gap) -> Effect:
            nowhere = jnp.full_like(gap.level, jnp.nan)
            return t_test(gap.slope_along(index), nowhere, rule, request)

        return for_pairs(of_pair, gaps)

    if model.spec.multiple:
        return jax.vmap(along, out_axes=-1)(jnp.arange(model.spec.n_covariates))
    return along(0)


EffectOf = Callable[[Model, Request], Effect]
PAIR_EFFECTS: dict[str, EffectOf] = {
    "slope_difference": slope_differences_of,
    "ancova": ancova_of,
    "safer_ancova": safer_ancova_of,
    "average_distance": average_distance_of,
}


def pair_effects(spec: Spec) -> dict[str, EffectOf]:
    """Those that this model has."""
    return {name: effect for name, effect in PAIR_EFFECTS.items() if spec.offers(name)}


def slope_difference(
    fit: Fit,
    *,
    alpha: float = 0.05,
    pairs: Pairs = None,
    simultaneous: OverPairs = False,
    alternative: Alternative = "two-sided",
) -> Effect:
    """The difference between the slopes, with a last axis of covariates if the fit has one.

    It holds at every x, so `at` is NaN. Each covariate's pairs are a family of their own.

    Args:
        fit: From `fit` or one of its variants.
        alpha: One less the confidence level.
        pairs, alternative: As in `difference`.
        simultaneous: As in `ancova`.

    >>> import jaxreg
    >>> effect = jaxreg.slope_difference(jaxreg.fit(*jaxreg.datasets.arrays("rogosa")))
    >>> print(f"{effect.estimate:.2f} ({effect.low:.2f}, {effect.high:.2f})")
    2.00 (-0.11, 4.11)
    """
    state_of(fit).spec.require("slope_difference")
    return _infer_pairs(slope_differences_of, fit, alpha, pairs, simultaneous, alternative)


def adjusted_means_of(model: Model, request: Request) -> Effect:
    parallel = model.parallel
    origin, _, mean = (a[..., : model.spec.n_covariates] for a in parallel.centres)

    def of_group(group: Array) -> Effect:
        line = parallel.line(group)
        at = model.point_of(blank(line.status, origin + mean))
        return t_test(line.at_centre(), at, pointwise(request), request)

    return jax.vmap(of_group)(jnp.arange(model.spec.n_groups))


def own_slopes_of(model: Model, request: Request) -> Effect:
    """Each group's slopes against zero, (g,) or (g, r)."""
    lines = model.own_lines()

    def of_group(group: Array) -> Effect:
        line = lines.line(group)

        def along(index: Position) -> Effect:
            return t_test(
                line.slope_along(index), jnp.nan * line.level, pointwise(request), request
            )

        return jax.vmap(along)(jnp.arange(line.slope.size)) if model.spec.multiple else along(0)

    return jax.vmap(of_group)(jnp.arange(model.spec.n_groups))


def adjusted_means(
    fit: Fit, *, alpha: float = 0.05, alternative: Alternative = "two-sided"
) -> Effect:
    """The parallel lines' heights at the grand mean of x (Visco). Adds an axis of groups.

    For curves, each is the parallel curve's mean height over all the rows.

    Args:
        fit: From `fit` or one of its variants.
        alpha: One less the confidence level.
        alternative: As in `difference`, for each mean against zero.

    >>> import jaxreg
    >>> means = jaxreg.adjusted_means(jaxreg.fit(*jaxreg.datasets.arrays("eqslo")))
    >>> print(means.estimate.round(3))
    [ 9.  18.8]
    """
    state_of(fit).spec.require("adjusted_means")
    return infer(adjusted_means_of, fit, alpha=alpha, alternative=alternative)


def common_slopes_of(with_controls: bool, model: Model, request: Request) -> Effect:
    """The parallel model's: the covariates', and then any controls'. Only the first have df."""
    lines = model.parallel
    status = lines.estimability.of_all_lines(model.count)

    def tested_slope(position: Array) -> Effect:
        estimate = lines.common_estimate(position, status)
        return t_test(estimate, jnp.nan * estimate.value, pointwise(request), request)

    n_slopes = lines.common_slope.size if with_controls else model.spec.n_covariates
    return jax.vmap(tested_slope)(jnp.arange(n_slopes))


def common_slope_of(model: Model, request: Request) -> Effect:
    return jax.tree.map(model.spec.outward, common_slopes_of(False, model, request))


def common_slope(
    fit: Fit, *, alpha: float = 0.05, alternative: Alternative = "two-sided"
) -> Effect:
    """The slope of ANCOVA's parallel lines, with a last axis of covariates if the fit has one.

    It holds at every x, so `at` is NaN.

    Args:
        fit: From `fit` or one of its variants.
        alpha: One less the confidence level.
        alternative: As in `difference`, for the slope against zero.

    >>> import jaxreg
    >>> slope = jaxreg.common_slope(jaxreg.fit(*jaxreg.datasets.arrays("whiteside")))
    >>> print(f"{slope.estimate:.4f}")
    -0.3367
    """
    state_of(fit).spec.require("common_slope")
    return infer(common_slope_of, fit, alpha=alpha, alternative=alternative)
