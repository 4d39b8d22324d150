"""Equivalence by two one-sided tests (Schuirmann 1987).

An effect is shown to lie within (low, high) if t tests reject both that it is at most `low` and
that it is at least `high`. That is so exactly when its 1 - 2 alpha interval lies inside.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from typing_extensions import TypeAliasType

from jaxreg._core import checks
from jaxreg._core.batching import Operand, operand
from jaxreg._core.precision import in_float64_if_given, in_type
from jaxreg._core.status import Status, blank, first_status, has_numbers, worst
from jaxreg._core.types import AnyArray, ArrayLike
from jaxreg._inference.request import checked_one_sided_level
from jaxreg._inference.t_tests import Effect
from jaxreg._runtime.engine import run
from jaxreg.distributions._quantiles import t_quantile
from jaxreg.distributions._tails import log_t_upper

Margin = TypeAliasType("Margin", ArrayLike | tuple[ArrayLike, ArrayLike])


def _two_one_sided_tests(
    estimate: Array, stderr: Array, df: Array, status: Array, low: Array, high: Array, alpha: Array
) -> Effect:
    low, high, alpha = (jnp.asarray(value, estimate.dtype) for value in (low, high, alpha))
    status = worst(status, first_status((~(low < high), Status.INVALID_INPUT)))
    # Harmless stand-ins keep a bad dataset's NaN out of the gradients of shared inputs.
    value, error, df = (jnp.where(has_numbers(status), a, 1) for a in (estimate, stderr, df))
    t = jnp.maximum(value - high, low - value) / error
    log_pvalue, reach = log_t_upper(-t, df), t_quantile(alpha, df) * error
    defined = partial(blank, status)
    return Effect(
        estimate=estimate,
        stderr=stderr,
        statistic=defined(t),
        df=defined(df),
        pvalue=defined(jnp.exp(log_pvalue)),
        _log_pvalue=defined(log_pvalue),
        low=defined(value - reach),
        high=defined(value + reach),
        at=jnp.nan * value,
        status=status,
    )


def checked_margin(margin: Margin, name: str = "margin") -> tuple[AnyArray, AnyArray]:
    """Its two ends."""
    ends: tuple[AnyArray, ...]
    if isinstance(margin, tuple | list):
        ends = tuple(checks.array(name, end) for end in margin)
    else:
        size = checks.array(name, margin)
        ends = checks.array(name, -size), size
    if len(ends) != 2 or not (checks.is_traced(*ends) or _are_limits(*ends)):
        raise ValueError(
            f"{name} must be a number above 0, such as 0.1 for an effect between -0.1 and 0.1, or "
            f"(low, high) with low < high; got {margin!r}."
        )
    return ends[0], ends[1]


def _are_limits(low: AnyArray, high: AnyArray) -> bool:
    return bool(np.all(np.less(low, high) & (np.isfinite(low) | np.isfinite(high))))


@in_float64_if_given
def equivalence(effect: Effect, margin: Margin, *, alpha: float = 0.05) -> Effect:
    """Test that an effect is small, which a large p-value in the usual test does not show.

    The p-value is the larger of the two one-sided tests', and the interval has the confidence
    1 - 2 alpha. `statistic` is the t ratio against the nearer end, and is negative inside the
    margin. Each estimate is tested by itself: to claim that all are small needs no adjustment.

    Args:
        effect: Such as `slope_difference(fit)`. Only its estimate, standard error and df are used,
            so for a relative potency compare Fieller's limits at twice alpha with the margin.
        margin: The largest size that does not matter, or (low, high). It is on the estimate's
            scale, so for a ratio it is the log. An infinite end tests non-inferiority. Arrays
            broadcast against the estimates.
        alpha: The significance level.

    >>> import jaxreg
    >>> slopes = jaxreg.slope_difference(jaxreg.fit(*jaxreg.datasets.arrays("whiteside")))
    >>> test = jaxreg.equivalence(slopes, 0.2)
    >>> print(f"({test.low:.3f}, {test.high:.3f}), p = {test.pvalue:.3f}")
    (0.053, 0.178), p = 0.015
    """
    if not isinstance(effect, Effect):
        raise TypeError(
            "equivalence takes an Effect, such as slope_difference(fit) or ancova(fit); got "
            f"{type(effect).__name__}."
        )
    low, high = in_type(checked_margin(margin), checks.float_type(effect.estimate))
    level = checks.probability("alpha", alpha)
    checked_one_sided_level(alpha)
    fields = {name: getattr(effect, name) for name in ("estimate", "stderr", "df", "status")}
    operands = {name: operand(a) for name, a in (fields | {"low": low, "high": high}).items()}
    test = run(_two_one_sided_tests, **operands, alpha=Operand(level, ()))
    return test._replace(at=effect.at) if test.estimate.shape == effect.estimate.shape else test
