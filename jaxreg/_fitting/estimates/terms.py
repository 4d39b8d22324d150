"""The common slopes of the parallel model, with their whole covariance, for the tests of its terms.

    E(y) = a_g + b'x + c'z

A term is some of the n slopes (b, c), such as a factor's dummies. Its Wald test, given all the
other terms, is the type III test.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import matmul, matvec
from jaxreg._core.status import Status, first_status, worst
from jaxreg._fitting.estimates.block_covariance import ContrastCovariance
from jaxreg._fitting.estimates.df_rules import DfRule
from jaxreg._fitting.estimates.wald import FRatio, wald_statistic

_ROUNDINGS = 1024


class TermEstimates(NamedTuple):
    """The estimates of (b, c)."""

    slopes: Array
    """(n,)"""
    covariance: Array
    """(n, n)"""
    is_kept: Array
    """False for a column that follows from those before it. Its slope is then held at 0."""
    df_rule: DfRule
    """Any terms that it has are those of `covariance`."""

    def wald(self, positions: Array, status: Array, n_groups: int) -> FRatio:
        """The test that the slopes at these positions are 0. A negative position is passed over."""
        is_tested = (positions[:, None] == jnp.arange(self.slopes.size)) & self.is_kept
        contrasts, rank = is_tested.astype(self.slopes.dtype), is_tested.sum()
        covariance = matmul(matmul(contrasts, self.covariance), contrasts.T)
        status = worst(status, first_status((rank == 0, Status.COLLINEAR)))
        value, rule = matvec(contrasts, self.slopes), self.df_rule
        wald = wald_statistic(value, covariance, rank, status, _ROUNDINGS, rule.if_singular)
        of_lines = jnp.zeros((n_groups, positions.size, 1), covariance.dtype)
        return rule.f_ratio(wald, ContrastCovariance(covariance, of_lines, of_lines, contrasts))
