"""The overall effects: ANCOVA and its alternatives, slope differences and adjusted means."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.status import blank
from jaxreg._fitting.model import Fit, Model
from jaxreg._inference.family import family_of, pointwise
from jaxreg._inference.gap import Gap, Position, for_pairs, gaps_between, gaps_of, line_of
from jaxreg._inference.judging import Effect, judge
from jaxreg._inference.request import Pairs, Request, infer


def _position(model: Model, local: Array, status: Array) -> Array:
    origin = model.lines.centres.origin[: model.spec.n_covariates]
    return model.spec.outward(blank(status, origin + local))


def ancova_effect(model: Model, request: Request, gap: Gap, parallel: Gap) -> Effect:
    centre = _position(model, gap.centre, gap.status)
    return judge(parallel.at_centre(), centre, pointwise(request), request.alpha)


def safer_effect(model: Model, request: Request, gap: Gap) -> Effect:
    centre = _position(model, gap.centre, gap.status)
    return judge(gap.at_centre(), centre, pointwise(request), request.alpha)


def average_effect(model: Model, request: Request, gap: Gap) -> Effect:
    mean = model.lines.centres.grand_mean[: model.spec.n_covariates]
    estimate, at = gap.off_centre(mean - gap.centre), _position(model, mean, gap.status)
    return judge(estimate, at, pointwise(request), request.alpha)


def ancova_of(model: Model, request: Request) -> Effect:
    gaps = gaps_of(model, request.pairs), gaps_between(model.parallel, request.pairs)
    return for_pairs(partial(ancova_effect, model, request), *gaps)


def safer_ancova_of(model: Model, request: Request) -> Effect:
    return for_pairs(partial(safer_effect, model, request), gaps_of(model, request.pairs))


def average_distance_of(model: Model, request: Request) -> Effect:
    return for_pairs(partial(average_effect, model, request), gaps_of(model, request.pairs))


def ancova(fit: Fit, *, alpha: float = 0.05, pairs: Pairs = None) -> Effect:
    """The standard ANCOVA effect: the gap between parallel lines (Visco, eq. 16).

    It assumes equal slopes, and uses every row, also of groups that have no line of their own.
    `at` is the centre of accuracy, or NaN without both lines. `pairs` is as in `difference`.

    >>> import jaxreg
    >>> effect = jaxreg.ancova(jaxreg.fit(*jaxreg.datasets.arrays("rogosa")))
    >>> print(f"{effect.estimate:.2f} ({effect.low:.2f}, {effect.high:.2f})")
    1.43 (-0.03, 2.89)
    """
    return infer(ancova_of, fit, alpha=alpha, pairs=pairs)


def safer_ancova(fit: Fit, *, alpha: float = 0.05, pairs: Pairs = None) -> Effect:
    """The gap at the centre of accuracy, which is returned as `at` (Rogosa 1980, eqs. 12, 14).

    For two groups the estimate is ANCOVA's, but the test holds when the slopes differ.

    >>> import jaxreg
    >>> effect = jaxreg.safer_ancova(jaxreg.fit(*jaxreg.datasets.arrays("rogosa")))
    >>> print(f"{effect.estimate:.2f} at x = {effect.at:.2f}")
    1.43 at x = 1.47
    """
    return infer(safer_ancova_of, fit, alpha=alpha, pairs=pairs)


def average_distance(fit: Fit, *, alpha: float = 0.05, pairs: Pairs = None) -> Effect:
    """The mean gap over all rows: the gap at the grand mean of x (Rogosa 1980, eqs. 15-17).

    >>> import jaxreg
    >>> effect = jaxreg.average_distance(jaxreg.fit(*jaxreg.datasets.arrays("rogosa")))
    >>> print(f"({effect.low:.2f}, {effect.high:.2f})")
    (0.09, 2.76)
    """
    return infer(average_distance_of, fit, alpha=alpha, pairs=pairs)


def slope_differences_of(model: Model, request: Request) -> Effect:
    def of_pair(gap: Gap) -> Effect:
        family = family_of(model, request, gap)

        def along(index: Position) -> Effect:
            estimate = gap.slope_along(index)
            return judge(estimate, jnp.full_like(gap.level, jnp.nan), family, request.alpha)

        return jax.vmap(along)(jnp.arange(gap.slope.size)) if model.spec.multiple else along(0)

    return for_pairs(of_pair, gaps_of(model, request.pairs))


def slope_difference(fit: Fit, *, alpha: float = 0.05, pairs: Pairs = None) -> Effect:
    """The difference between the slopes, with a last axis of covariates if the fit has one.

    It holds at every x, so `at` is NaN.

    >>> import jaxreg
    >>> effect = jaxreg.slope_difference(jaxreg.fit(*jaxreg.datasets.arrays("rogosa")))
    >>> print(f"{effect.estimate:.2f} ({effect.low:.2f}, {effect.high:.2f})")
    2.00 (-0.03, 4.02)
    """
    return infer(slope_differences_of, fit, alpha=alpha, pairs=pairs)


def adjusted_means_of(model: Model, request: Request) -> Effect:
    def of_group(group: Array) -> Effect:
        line = line_of(model.parallel, group)
        mean = model.parallel.centres.grand_mean[: model.spec.n_covariates]
        at = _position(model, mean, line.status)
        return judge(line.at_centre(), at, pointwise(request), request.alpha)

    return jax.vmap(of_group)(jnp.arange(model.spec.n_groups))


def adjusted_means(fit: Fit, *, alpha: float = 0.05) -> Effect:
    """The parallel lines' heights at the grand mean of x (Visco). Adds an axis of groups.

    >>> import jaxreg
    >>> means = jaxreg.adjusted_means(jaxreg.fit(*jaxreg.datasets.arrays("eqslo")))
    >>> print(means.estimate.round(3))
    [ 9.  18.8]
    """
    return infer(adjusted_means_of, fit, alpha=alpha)
