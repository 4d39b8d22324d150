"""A family's null distribution, and its forms for a one-sided test."""

from typing import Protocol

import jax.numpy as jnp
from jax import Array

from jaxreg._core.result import Result
from jaxreg.distributions._quantiles import t_quantile
from jaxreg.distributions._tails import log_t_upper


class Tails(Protocol):
    """The distribution against which a t ratio is judged."""

    def log_pvalue(self, t: Array, df: Array) -> Array:
        """Of the smallest alpha at which the interval leaves out zero."""

    def critical(self, alpha: Array, df: Array) -> Array:
        """The multiple of the standard error between the estimate and a limit."""


class NullDistribution(Tails, Protocol):
    def one_sided(self) -> Tails:
        """For which only a large positive t is evidence."""


def bonferroni(log_pvalue: Array, copies: Array | int) -> Array:
    return jnp.minimum(log_pvalue + jnp.log(jnp.asarray(copies, log_pvalue.dtype)), 0)


class UpperT(Result):
    """Student's upper tail, split by Bonferroni's inequality over `copies` statements."""

    copies: Array | int

    def log_pvalue(self, t: Array, df: Array) -> Array:
        return bonferroni(log_t_upper(t, df), self.copies)

    def critical(self, alpha: Array, df: Array) -> Array:
        return t_quantile(alpha / self.copies, df)


class OneLimit(Result):
    """One side of Scheffe's or Tukey's intervals.

    Their families hold each contrast's opposite too, so the limit stays where it is.
    """

    family: Tails

    def log_pvalue(self, t: Array, df: Array) -> Array:
        return self.family.log_pvalue(jnp.maximum(t, 0), df)

    def critical(self, alpha: Array, df: Array) -> Array:
        return self.family.critical(alpha, df)
