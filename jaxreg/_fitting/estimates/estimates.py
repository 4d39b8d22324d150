"""`Estimates`: all that inference needs of a fitted model, however it was fitted.

Every question that jaxreg answers is a linear combination L b of the groups' levels and slopes. So
a way of fitting owes only the coefficients b, their covariance V, a rule for df, and what is
estimable. In the shapes, g counts the groups, r the covariates with a slope in each group, k all
the covariates and the outcome, and p = g (1 + r) the coefficients.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import steering
from jaxreg._core.algebra import diagonal, divide, dot, invert, matvec, some, total
from jaxreg._core.status import Status, first_status, worst
from jaxreg._core.types import Index
from jaxreg._fitting.estimates.block_covariance import (
    BlockCovariance,
    LineCovariance,
    Position,
    Signs,
)
from jaxreg._fitting.estimates.df_rules import DfRule
from jaxreg._fitting.estimates.estimability import Estimability
from jaxreg._fitting.estimates.gap import Codes, Estimate, Gap, pair_axes
from jaxreg._fitting.estimates.wald import FRatio, wald_statistic

_TERM_ROUNDINGS = 1024


def root_of(dispersion: Array) -> Array:
    """sigma. A perfect fit has its status, and 1 as a harmless stand-in."""
    return jnp.sqrt(jnp.where(dispersion > 0, dispersion, 1))


class Centres(NamedTuple):
    """The weighted means of x and y, measured from `origin` to keep their digits."""

    origin: Array
    """(k,)"""
    mean: Array
    """Each group's, (g, k)."""
    grand_mean: Array
    """(k,)"""


class ZeroVariance(NamedTuple):
    """When a variance is zero, for a covariance that is not one scale times a known matrix.

    Some groups' points may then lie on their lines while other groups' points do not.
    """

    sse: Array
    """Each group's residual sum of squares, (g,)."""
    df: Array
    """(g,)"""
    in_joint_tests: int
    """A pivot is zero within this many roundings of its diagonal entry."""
    in_estimates: int
    """A variance is zero within this many roundings of what its groups' mean square would give."""


class Information(NamedTuple):
    """V^-1 times the dispersion, where all the levels and the groups' slopes are uncorrelated.

    It is 0 for a group that is not usable.
    """

    level: Array
    """w_g, (g,)."""
    slope: Array
    """P_g, (g, r, r)."""


class _Hypothesis(NamedTuple):
    """That L b = 0. The fields are as in `Estimates.wald` and `wald_statistic`."""

    contrasts: Array
    common: Array | None
    value: Array
    rank: Array | int
    status: Array
    n_roundings: int
    written: Array | None = None


class Estimates(NamedTuple):
    """The coefficients b of one dataset's lines, with their covariance V."""

    centres: Centres
    level: Array
    """Each line's height at its group's mean x, with any controls at their grand mean, (g,)."""
    slope: Array
    """(g, r). For parallel lines r = 0, and their gaps are those of the levels."""
    common_slope: Array
    """Of parallel lines: the covariates', and then the controls' if the `Spec` keeps terms."""
    covariance: BlockCovariance
    """V over the dispersion, so that it does not depend on the units of y."""
    dispersion: Array
    """The error variance sigma^2."""
    df_rule: DfRule
    estimability: Estimability
    unscaled: BlockCovariance
    """What the model implies of it, such as (X'WX)^-1. This says where a gap is best known."""
    zero_variance: ZeroVariance | None = None
    information: Information | None = None
    """Optional, and only with a classical rule for df. It speeds the tests of many groups."""

    @staticmethod
    def dense(coefficients: Array, covariance: Array, df_rule: DfRule, mean: Array) -> "Estimates":
        """From each group's level and slopes, (g, 1 + r), and their covariance, (p, p).

        The levels are heights at the covariates' `mean`. Everything is taken to be estimable.
        """
        n_groups, origin = len(coefficients), jnp.append(mean, 0).astype(covariance.dtype)
        blocks = BlockCovariance.dense(covariance, n_groups)
        return Estimates(
            centres=Centres(origin, jnp.tile(0 * origin, (n_groups, 1)), 0 * origin),
            level=coefficients[:, 0],
            slope=coefficients[:, 1:],
            common_slope=coefficients[0, :0],
            covariance=blocks,
            df_rule=df_rule,
            estimability=Estimability(jnp.zeros(n_groups, jnp.int8), first_status()),
            unscaled=blocks,
            dispersion=jnp.ones((), covariance.dtype),
        )

    @property
    def coefficients(self) -> Array:
        """b, (g, 1 + r)."""
        return jnp.concatenate([self.level[:, None], self.slope], -1)

    @property
    def sigma(self) -> Array:
        return root_of(self.dispersion)

    @property
    def n_free(self) -> int:
        return self.slope.shape[-1]

    @property
    def usable(self) -> Array:
        return self.estimability.usable

    @property
    def centre(self) -> Array:
        """Each group's mean x, (g, r)."""
        return self.centres.mean[:, : self.n_free]

    def local(self, x: Array) -> Array:
        """Measured from the origin, as every x is that a method takes."""
        return x - self.centres.origin[: self.n_free]

    def level_at(self, x: Array, group: Index = slice(None)) -> Array:
        return self.level[group] + dot(self.slope[group], x - self.centre[group])

    def contrast(self, contrast: Array, status: Array) -> Estimate:
        """l'b for l of shape (g, 1 + r). `status` says whether it is estimable."""
        covariance = self.covariance.of_contrasts(contrast[None])
        variance = covariance.total[0, 0]
        df = self.df_rule.for_estimates(covariance).of(jnp.ones(1, variance.dtype))
        estimate = Estimate((contrast * self.coefficients).sum(), variance, df, status, self.sigma)
        return estimate.failing(variance <= 0, Status.PERFECT_FIT)

    def common_estimate(self, position: Array, status: Array) -> Estimate:
        """One of the common slopes: the covariates', and then the controls'."""
        common = (jnp.arange(self.common_slope.size) == position).astype(self.level.dtype)[None]
        of_lines = jnp.zeros((1, *self.coefficients.shape), common.dtype)
        covariance = self.covariance.of_contrasts(of_lines, common)
        variance = covariance.total[0, 0]
        rule = self.df_rule.for_term(jnp.int32(-1))
        df = rule.for_estimates(covariance).of(jnp.ones(1, variance.dtype))

        is_covariate = position < len(self.centres.origin) - 1
        is_skipped = dot(common[0], self.unscaled.common_variances()) <= 0
        failure = first_status(
            (is_skipped & is_covariate, Status.CONSTANT_COVARIATE),
            (is_skipped, Status.COLLINEAR),
            ((variance <= 0) & is_covariate, Status.PERFECT_FIT),
            (variance <= 0, Status.LONE_ROW),
        )
        value = dot(common[0], self.common_slope)
        return Estimate(value, variance, df, worst(status, failure), self.sigma)

    def wald(
        self, contrasts: Array, rank: Array | int, status: Array, written: Array | None = None
    ) -> FRatio:
        """The test that L b = 0, for L of shape (q, g, 1 + r). Rows past its rank must be zeros.

        A mixed model's df depend on how L is `written`, which is as in `ContrastCovariance`.
        """
        value = total(dot(contrasts, self.coefficients)) / self.sigma
        n_roundings = 0 if self.zero_variance is None else self.zero_variance.in_joint_tests
        return self._tested(
            self.df_rule, _Hypothesis(contrasts, None, value, rank, status, n_roundings, written)
        )

    def wald_of_term(self, positions: Array, term: Array, status: Array) -> FRatio:
        """The type III test that the common slopes at these positions are 0, given the others.

        A negative position is passed over, as is a column that follows from those before it. `term`
        numbers it as in `DfRule.for_term`.
        """
        is_kept = self.unscaled.common_variances() > 0
        is_tested = (positions[:, None] == jnp.arange(len(is_kept))) & is_kept
        common, rank = is_tested.astype(self.level.dtype), is_tested.sum()
        of_lines = jnp.zeros((len(common), *self.coefficients.shape), common.dtype)
        value = matvec(common, self.common_slope) / self.sigma
        status = worst(status, first_status((rank == 0, Status.COLLINEAR)))
        return self._tested(
            self.df_rule.for_term(term),
            _Hypothesis(of_lines, common, value, rank, status, _TERM_ROUNDINGS),
        )

    def _tested(self, rule: DfRule, hypothesis: _Hypothesis) -> FRatio:
        contrasts, common, value, rank, status, n_roundings, written = hypothesis
        covariance = inverted = self.covariance.of_contrasts(contrasts, common)
        if rule.inverts_unscaled:
            inverted, n_roundings = self.unscaled.of_contrasts(contrasts, common), 0
        wald = wald_statistic(value, inverted.total, rank, status, n_roundings, rule.if_singular)
        return rule.f_ratio(wald, covariance._replace(written=written))

    def along_common_slope(self, signs: Signs, level: Gap, origin: Array) -> Gap:
        """The line through `level`, a signed sum of parallel lines, that has their first slope."""
        codes = jnp.arange(len(self.level))
        of_groups = sum(sign * (codes == group) for sign, group in signs.items())
        contrasts = jnp.stack([of_groups, 0 * codes]).astype(self.level.dtype)[..., None]
        common = jnp.zeros((2, self.common_slope.size), self.level.dtype).at[1, 0].set(1)
        covariance = self.covariance.of_contrasts(contrasts, common)
        return Gap(
            origin=origin[None],
            centre=0 * origin[None],
            level=level.level,
            slope=self.common_slope[:1],
            covariance=LineCovariance.of(covariance.total),
            sigma=self.sigma,
            df=self.df_rule.for_estimates(covariance),
            status=level.status,
        )

    def gap(self, reference: Position, other: Position) -> Gap:
        """`other` minus `reference`, about the centre of accuracy (Rogosa 1980, eq. 4).

        That is the x at which the design estimates the gap best.
        """
        signs, start = {-1: reference, 1: other}, self.centre[reference]
        if self.n_free == 0:
            return self._sum_of_lines(signs, start)
        design = self.unscaled.of_lines(signs, lambda group: start - self.centre[group]).total
        return self._sum_of_lines(signs, start - invert(design.slope).times(design.cross))

    def gaps(self, pairs: Codes) -> Gap:
        """Every pair's gap, for `for_pairs`."""
        if pairs is None:
            return self.gap(0, 1)
        axes = pair_axes(0 if self.df_rule.varies else None)
        return jax.vmap(self.gap, out_axes=axes)(*np.array(pairs, np.int32).T)

    def line(self, group: Position) -> Gap:
        """One group's own line, as its gap from y = 0."""
        gap = self._sum_of_lines({1: group}, self.centre[group])
        return gap._replace(level=gap.level + self.centres.origin[-1])

    def _sum_of_lines(self, signs: Signs, centre: Array) -> Gap:
        groups, estimability = list(signs.values()), self.estimability

        def signed(value: Callable[[Position], Array]) -> Array:
            return functools.reduce(jnp.add, (sign * value(g) for sign, g in signs.items()))

        def offset(group: Position) -> Array:
            return centre - self.centre[group]

        covariance, rounding = self.covariance.of_lines(signs, offset), None
        status = estimability.given(jnp.stack([estimability.group_status[g] for g in groups]))
        if (zero := self.zero_variance) is not None:
            sse = jnp.asarray(sum(zero.sse[g] for g in groups))
            is_exact = (sse == 0) | some(diagonal(covariance.total.slope) <= 0)
            status = worst(status, first_status((is_exact, Status.PERFECT_FIT)))
            if zero.in_estimates:
                mean_square = divide(sse, jnp.asarray(sum(zero.df[g] for g in groups)))
                relative = divide(mean_square, self.dispersion)
                scale = zero.in_estimates * jnp.finfo(centre.dtype).eps * relative
                rounding = self.unscaled.of_lines(signs, offset).total.scaled(scale)
        slope_status = None
        if (aliasing := estimability.aliasing) is not None:
            known = aliasing.of_gap(*groups) if len(groups) == 2 else aliasing.of_line(*groups)
            slope_status = worst(status, known.slope_status)
            status = worst(status, known.line_status)
        gap = Gap(
            origin=self.centres.origin[: self.n_free],
            centre=centre,
            level=signed(lambda group: self.level_at(centre, group)),
            slope=signed(lambda group: self.slope[group]),
            covariance=covariance.total,
            sigma=self.sigma,
            df=self.df_rule.for_estimates(covariance),
            status=status,
            slope_status=slope_status,
            rounding=rounding,
        )
        return steering.computed_once(gap)
