"""The relative potency of a parallel-line assay, with Fieller's limits (Finney 1978).

Parallel lines a_0 + b x and a_1 + b x are one line, shifted along x by m = (a_1 - a_0) / b.
Fieller's interval holds the m for which the t test does not reject (a_1 - a_0) - m b = 0. If x is
log dose, exp(m) is the ratio of equally effective doses.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.choices import Alternative
from jaxreg._core.status import Status, blank, has_estimate, has_numbers
from jaxreg._fitting.estimates.block_covariance import Position, Signs
from jaxreg._fitting.estimates.gap import Gap
from jaxreg._fitting.model import Model
from jaxreg._fitting.state import Fit, state_of
from jaxreg._inference.multiplicity.families import pointwise
from jaxreg._inference.regions.johnson_neyman import region_with, scanned_region
from jaxreg._inference.regions.results import Band
from jaxreg._inference.request import Pairs, Request, infer
from jaxreg._inference.t_tests import Effect, t_ratio, t_test, with_log_pvalue
from jaxreg.distributions._tails import log_t_upper


def _zero_of(model: Model, request: Request, signs: Signs, level: Gap, start: Array) -> Effect:
    """The x at which the line with this level at x = `start`, and the common slope, is zero.

    Its test is that of the level, which is the sum of the lines with these `signs`. The limits are
    infinite unless the slope is significant.
    """
    line, rule = model.parallel.along_common_slope(signs, level, start), pointwise(request)
    [slope] = line.slope
    height = level.at_centre().failing(line.covariance.slope[0, 0] <= 0, Status.CONSTANT_COVARIATE)
    test = t_test(height, jnp.nan * start, rule, request)
    if model.parallel.df_rule.varies:
        significant = scanned_region(Band(line, rule, request.alpha), None)
    else:
        significant = region_with(line, rule.critical(request.alpha, level.df_at_centre), None)
    # The limits are the outermost edges, if all that lies beyond them is rejected.
    _, t, df = t_ratio(line.slope_along(0))
    is_bounded = (rule.log_pvalue(t, df) < jnp.log(request.alpha)) & ~jnp.isnan(significant.low)
    run = jnp.where(has_estimate(test.status), slope, 1)
    offset = -level.level / run
    stderr = t_ratio(line.off_centre(offset[None])).stderr / jnp.abs(run)
    return test._replace(
        estimate=jnp.where(has_estimate(test.status), start + offset, jnp.nan),
        stderr=blank(test.status, stderr),
        low=blank(test.status, jnp.where(is_bounded, significant.low, -jnp.inf)),
        high=blank(test.status, jnp.where(is_bounded, significant.high, jnp.inf)),
    )


def _as_dose(model: Model, effect: Effect) -> Effect:
    if model.spec.curve != "log":
        return effect
    estimate, low, high = map(jnp.exp, (effect.estimate, effect.low, effect.high))
    return effect._replace(estimate=estimate, stderr=estimate * effect.stderr, low=low, high=high)


def _one_side(shift: Effect, direction: int) -> Effect:
    """From the limits at twice alpha."""
    t = direction * jnp.where(has_numbers(shift.status), shift.statistic, 0)
    log_p = log_t_upper(t, jnp.where(has_numbers(shift.status), shift.df, 1))
    shift, unbounded = (
        with_log_pvalue(shift, log_p),
        blank(shift.status, 0 * t + direction * jnp.inf),
    )
    return shift._replace(high=unbounded) if direction > 0 else shift._replace(low=unbounded)


def potencies_of(model: Model, request: Request) -> Effect:
    lines, both_ways = model.parallel, request
    if request.direction:
        both_ways = request.two_sided._replace(alpha=2 * request.alpha)

    def of_pair(reference: Position, other: Position) -> Effect:
        behind = lines.gap(other, reference)  # The line (a_0 - a_1) + b m is zero at the shift m.
        signs = {1: reference, -1: other}
        shift = _zero_of(model, both_ways, signs, behind, jnp.zeros((), model.dtype))
        shift = shift._replace(statistic=-jnp.sign(lines.common_slope[0]) * shift.statistic)
        return _as_dose(model, _one_side(shift, request.direction) if request.direction else shift)

    if request.pairs is None:
        return of_pair(0, 1)
    return jax.vmap(of_pair)(*np.array(request.pairs, np.int32).T)


def median_doses_of(model: Model, request: Request) -> Effect:
    """Each group's ED50: the x at which its parallel line gives a chance of one half."""
    lines = model.parallel

    mean = lines.centres.origin[0] + lines.centres.grand_mean[0]

    def of_group(group: Array) -> Effect:
        return _as_dose(model, _zero_of(model, request, {1: group}, lines.line(group), mean))

    return jax.vmap(of_group)(jnp.arange(model.spec.n_groups))


def relative_potency(
    fit: Fit, *, alpha: float = 0.05, pairs: Pairs = None, alternative: Alternative = "two-sided"
) -> Effect:
    """How much less x the later group needs than the reference for the same y, on parallel lines.

    For a fit with `curve="log"` it is a ratio: 2 means that half the dose will do. Otherwise it is
    a difference in x. It assumes equal slopes, so look at `equal_slopes` first.

    `low` and `high` are Fieller's limits. If the common slope is not significant, the data put no
    bounds on the potency, and they are infinite (0 and infinity for a ratio). `stderr` is by the
    delta method, and the test is ANCOVA's, that the groups are equally potent.

    Args:
        fit: From `fit`, or from `fit_curve` with `curve="log"`, in any family.
        alpha: One less the confidence level.
        pairs: As in `difference`.
        alternative: "less" or "greater", for the later group's being less or more potent.

    >>> import jaxreg
    >>> moths = jaxreg.datasets.budworm()
    >>> data = moths["dose"], moths["dead"], moths["sex"] == "M"
    >>> fitted = jaxreg.fit_curve(*data, curve="log", family="binomial", trials=moths["moths"])
    >>> potency = jaxreg.relative_potency(fitted)
    >>> print(f"{potency.estimate:.3f} ({potency.low:.2f}, {potency.high:.2f})")
    2.048 (1.38, 3.20)
    """
    state_of(fit).spec.require("relative_potency")
    return infer(potencies_of, fit, alpha=alpha, pairs=pairs, alternative=alternative)
