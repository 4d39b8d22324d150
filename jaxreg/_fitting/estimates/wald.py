"""The Wald test of q contrasts, and its F ratio.

    W = d' C^-1 d,    F = W / q,

where d = L b are the estimated contrasts and C = L V L' is their covariance. In classical least
squares W is the extra sum of squares over the error variance, so F is that of the nested models.
Every F ratio in the package is made here, however its sums were found.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import Inverse, diagonal, divide, dot, invert, matmul, total, transposed
from jaxreg._core.status import Status, first_status, worst


class Wald(NamedTuple):
    """The Wald statistic W, which in large samples is chi-square on q = `rank` df."""

    statistic: Array
    rank: Array | int
    status: Array
    inverse: Inverse | None = None
    """Of C, unless W was found without it."""

    @property
    def q(self) -> Array | int:
        """The rank, and at least 1 so that a failed test can still be divided by it."""
        if isinstance(self.rank, int):
            return self.rank
        return jnp.maximum(self.rank, 1).astype(self.statistic.dtype)

    def failing(self, condition: Array, status: Status) -> "Wald":
        return self._replace(status=worst(self.status, first_status((condition, status))))


class FRatio(NamedTuple):
    """An F ratio with its degrees of freedom, before its p-value is found."""

    statistic: Array
    df_num: Array | int
    df_den: Array
    status: Array


def wald_statistic(
    value: Array,
    covariance: Array,
    rank: Array | int,
    status: Array,
    n_roundings: int = 0,
    if_singular: Status = Status.PERFECT_FIT,
) -> Wald:
    """From d and C. A pivot of C within `n_roundings` of its diagonal entry counts as zero."""
    tolerance = None
    if n_roundings:
        rounding = n_roundings * jnp.finfo(value.dtype).eps * jnp.abs(diagonal(covariance))
        tolerance = jnp.sqrt(lax.stop_gradient(rounding))
    inverse = invert(covariance, tolerance)
    wald = Wald(inverse.quadratic(value), rank, status, inverse)
    return wald.failing(inverse.rank < rank, if_singular)


def f_ratio(wald: Wald, df: Array, divisor: Array | None = None) -> FRatio:
    """F = W / q on (q, `df`). An approximation may have another divisor in place of q."""
    q = wald.q
    return FRatio(wald.statistic / (q if divisor is None else divisor), q, df, wald.status)


def classical_ratio(
    extra: Array, rank: Array | int, sse: Array, df: Array, tolerance: Array
) -> FRatio:
    """F = (extra / q) / (sse / df), from the extra and the residual sum of squares.

    A residual sum within `tolerance` is a perfect fit.
    """
    has_error = sse > tolerance
    status = first_status((~has_error, Status.PERFECT_FIT))
    return f_ratio(Wald(extra / jnp.where(has_error, sse, 1) * df, rank, status), df)


def satterthwaite(terms: Array, variance: Array, term_df: Array) -> Array:
    """Satterthwaite's df of a sum of variance estimates: v^2 / sum(v_g^2 / df_g)."""
    return divide(1.0, dot(divide(terms, variance) ** 2, divide(1.0, term_df)))


def johansen_ratio(wald: Wald, terms: Array, term_df: Array) -> FRatio:
    """Johansen's (1980) F, where C is the sum of `terms` C_g that are estimated apart, (g, q, q).

        a = sum((tr(C^-1 C_g)^2 + tr((C^-1 C_g)^2)) / (2 df_g)),
        F = W / (q + 2a - 6a / (q + 2)) on q (q + 2) / (3a) df.

    For one contrast that is Welch's t test, and for levels alone it is Welch's ANOVA.
    """
    if terms.shape[-1] == 1:
        variances = terms[:, 0, 0]
        return f_ratio(wald, satterthwaite(variances, total(variances), term_df))
    assert wald.inverse is not None
    share, q = matmul(wald.inverse.matrix(), terms), wald.q
    traces = total(diagonal(share)) ** 2 + total(dot(share, transposed(share)))
    a = total(divide(traces, 2 * term_df))
    return f_ratio(wald, divide(q * (q + 2.0), 3 * a), q + 2 * a - 6 * a / (q + 2))


def welch_ratio(value: Array, terms: Array, term_df: Array, rank: Array | int) -> FRatio:
    """`johansen_ratio`, from d and the terms alone."""
    wald = wald_statistic(value, total(terms, 0), rank, first_status())
    return johansen_ratio(wald, terms, term_df)


def trace_ratio(wald: Wald, covariance: Array, expected: Array, df: Array) -> FRatio:
    """The extra sum of squares over an estimate of its expectation, by Box's (1954) kind of rule.

    W is found with the model's own covariance U, and D = U^-1 C for a robust `covariance` C:

        F = W / tr(D) on tr(D) tr(D^2) / tr(D^3) and `df` degrees of freedom.

    C is not inverted, so the test exists for many small groups. For one contrast it is t^2.
    `expected` is about tr(D), and says when that is only rounding.
    """
    assert wald.inverse is not None
    rows, scale = wald.inverse
    d = scale[:, None] * matmul(matmul(rows, covariance), rows.T)
    trace = total(diagonal(d))
    is_exact = (expected <= 0) | (trace <= 64 * jnp.finfo(trace.dtype).eps * expected)
    wald, trace = wald.failing(is_exact, Status.PERFECT_FIT), jnp.where(is_exact, 1, trace)
    if len(d) == 1:
        return f_ratio(wald, df, trace)
    d /= trace
    df_num = divide(total(dot(d, d.T)), total(dot(matmul(d, d), d.T)))
    return FRatio(wald.statistic / trace, jnp.maximum(df_num, 1), df, wald.status)


def fai_cornelius_ratio(wald: Wald, each_df: Array, is_counted: Array) -> FRatio:
    """Fai and Cornelius's (1996) F, where W is the sum of squared t ratios on `each_df`.

    Its df give it their mean: df - 2 is the harmonic mean of their df - 2. If one has 2 or fewer
    there is no mean, and df = 2 unless all are the same.
    """
    fewest = jnp.where(is_counted, each_df, jnp.inf).min()
    is_alike = jnp.where(is_counted, each_df, 0).max() <= fewest * (1 + 1e-5)
    mean = 2 + divide(1.0, total(jnp.where(is_counted, divide(1.0, each_df - 2), 0)) / wald.q)
    return f_ratio(wald, jnp.where(fewest > 2, mean, jnp.where(is_alike, fewest, 2)))


def hotelling_ratio(wald: Wald, wishart_df: Array) -> FRatio:
    """Hotelling's T^2 where C is Wishart on v df: F = W (v - q + 1) / (v q) on v - q + 1 df."""
    df = wishart_df - wald.q + 1
    has_df = df > 0.999
    divisor = jnp.where(has_df, divide(wald.q * wishart_df, df), 1)
    return f_ratio(wald.failing(~has_df, Status.TOO_FEW_CLUSTERS), df, divisor)
