"""Simultaneous confidence: the c for which P(|t| > c anywhere in a family) = alpha.

Over all contrasts in q dimensions it is Scheffe's, c^2 = q F(alpha; q, df). Over a range of x it is
smaller, and over separate families it is split by Bonferroni's inequality.

A search asks for c at many df.
On Hill's (1970) scale, v = df log(1 + c^2 / df) is smooth in 1 / df. So a polynomial through its
values at Chebyshev's nodes gives c to nine digits or more at the usual levels.
"""

import math
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxreg._core.algebra import matvec, polynomial, total, vecmat
from jaxreg._core.batching import take
from jaxreg._core.result import Result, static
from jaxreg._core.roots import bisect, false_position
from jaxreg._fitting.design.curves import Curve
from jaxreg._fitting.estimates.block_covariance import Position
from jaxreg._fitting.estimates.estimates import Estimates
from jaxreg._fitting.estimates.gap import Gap
from jaxreg._inference.multiplicity.pairwise import Dunnett, tukey
from jaxreg._inference.multiplicity.pieces import PiecewiseGap
from jaxreg._inference.multiplicity.sides import (
    NullDistribution,
    OneLimit,
    Tails,
    UpperT,
    bonferroni,
)
from jaxreg._inference.request import PAIRWISE, Request
from jaxreg._inference.standard_scale import StandardScale
from jaxreg._runtime.elementwise import elementwise
from jaxreg.distributions._quantiles import f_quantile, t_quantile
from jaxreg.distributions._tails import LOG_2, log_f_upper, log_t_upper

_FEWEST_DF = 0.5
_N_NODES = {4: 12, 8: 24}
"""By the size of a float."""


class CriticalCurve(NamedTuple):
    """v as a polynomial in s, which runs from -1 to 1 as 1 / (df + shift) does over its range."""

    coefficients: Array
    shift: Array

    @staticmethod
    def of(alpha: Array, q: Array | int) -> "CriticalCurve":
        """For c^2 = q F(alpha; q, df)."""
        dtype, size = alpha.dtype, _N_NODES[alpha.dtype.itemsize]
        nodes, shift = chebyshev.chebpts1(size), jnp.asarray(2 + q / 6, dtype)
        df = (_FEWEST_DF + shift) * (2 / (1 + nodes)).astype(dtype) - shift
        # Where c^2 would overflow, v has long been a constant less 2 log(alpha).
        usable = jnp.maximum(alpha, float(jnp.finfo(dtype).tiny) ** (df / 4))
        v = df * jnp.log1p(q * f_quantile(usable, q, df) / df) + 2 * jnp.log(usable / alpha)
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, size - 1)).astype(dtype)
        to_powers = [np.pad(chebyshev.cheb2poly(row), (0, size))[:size] for row in np.eye(size)]
        series = matvec(jnp.asarray(to_series), v)
        return CriticalCurve(vecmat(series, jnp.asarray(np.array(to_powers), dtype)), shift)

    def at(self, df: Array) -> Array:
        return _critical(df, self.shift, *jnp.unstack(self.coefficients))


@elementwise
def _critical(df: Array, shift: Array, *coefficients: Array) -> Array:
    df = jnp.clip(df, _FEWEST_DF, 1e20)
    v = polynomial(coefficients, 2 * (_FEWEST_DF + shift) / (df + shift) - 1)
    # This is expm1(z) / z, which XLA would not vectorise.
    z = jnp.clip(v / df, 1e-30, 80)
    series = polynomial([1 / math.factorial(k) for k in range(1, 9)], z)
    return jnp.sqrt(v * jnp.where(z < 0.1, series, (jnp.exp(z) - 1) / z))


_ARC_RULE = np.polynomial.legendre.leggauss(48)


class Multiplicity(Protocol):
    """A family of statements. Its null distribution may differ by x, and by slope."""

    def at(self, x: Array) -> NullDistribution: ...

    def along(self, covariate: Position) -> NullDistribution: ...


class Scheffe(Result):
    """Scheffe's bound in q dimensions (Potthoff 1964), or one for a range of x.

    Over a range the gap traces a path of length `arc`. For a line the bound is then exact, and for
    a curve it is Hotelling's tube. Each is then split by Bonferroni's inequality over `copies` such
    families.
    """

    copies: Array | int = 1
    arc: Array | None = None
    traced_q: Array | None = None
    static_q: int = static(default=1)
    """Used where q does not depend on which groups are present: 1 and 2 have fast forms."""
    max_df: int | None = static(default=None)
    """If set, every df is a whole number up to this, and quantiles are looked up in a table."""
    most_q: int = static(default=0)
    """`traced_q` is a multiple of `static_q` up to this."""
    curve: CriticalCurve | None = None
    """If set, it gives the critical values."""

    @property
    def _q(self) -> Array | int:
        return self.static_q if self.traced_q is None else self.traced_q

    @property
    def _is_pointwise(self) -> bool:
        return self.traced_q is None and self.static_q == 1

    @property
    def is_one_test(self) -> bool:
        is_alone = isinstance(self.copies, int) and self.copies == 1
        return is_alone and self._is_pointwise and self.arc is None

    @property
    def _is_tube(self) -> bool:
        return self.static_q > 2

    def at(self, x: Array) -> "Scheffe":
        return self

    def along(self, covariate: Position) -> "Scheffe":
        return self

    def one_sided(self) -> Tails:
        is_single = self._is_pointwise and self.arc is None
        return UpperT(self.copies) if is_single else OneLimit(self)

    def log_pvalue(self, t: Array, df: Array) -> Array:
        if self.arc is not None:
            log_p = (_log_tube_tail if self._is_tube else _log_arc_tail)(jnp.abs(t), self.arc, df)
        elif self._is_pointwise:
            log_p = LOG_2 + log_t_upper(jnp.abs(t), df)
        else:
            log_p = log_f_upper(t**2 / self._q, self._q, df)
        return bonferroni(log_p, self.copies)

    def critical(self, alpha: Array, df: Array) -> Array:
        if self.curve is not None:
            return self.curve.at(df)
        alpha = alpha / self.copies
        if self._is_pointwise and self.max_df is not None:
            table = t_quantile(alpha / 2, jnp.arange(self.max_df + 1, dtype=df.dtype))
            return table.at[df.astype(jnp.int32)].get(mode="clip")
        if self._is_pointwise:
            return t_quantile(alpha / 2, df)
        if self.arc is not None and self._is_tube:
            beyond = jnp.sqrt(2 * f_quantile(alpha / (1 + self.arc / jnp.pi), 2, df))
            return false_position(_tube_excess, (self.arc, df, alpha), 0 * beyond, beyond)
        scheffe = jnp.sqrt(self._q * f_quantile(alpha, self._q, df))
        if (arc := self.arc) is None:
            return scheffe
        return bisect(_arc_excess, (arc, df, alpha), 0 * (arc + scheffe), 1.001 * scheffe)

    def tabled(self, alpha: Array) -> "Scheffe":
        """With a `curve` for this alpha. Each possible q has one, which all datasets share."""
        if self.traced_q is None:
            return self._replace(curve=CriticalCurve.of(alpha / self.copies, self.static_q))
        each_q = jnp.arange(self.static_q, self.most_q + 1, self.static_q, dtype=alpha.dtype)
        curves = jax.vmap(partial(CriticalCurve.of, alpha / self.copies))(each_q)
        place = jnp.round(self.traced_q / self.static_q).astype(jnp.int32) - 1
        return self._replace(curve=take(curves, place))


class HotellingBand(Result):
    """Hotelling's T^2 for a family over x, where the gap's covariance is Wishart and not one scale.

    In d dimensions on v df, T^2 is v / (v - d + 1) times what it would be with one scale on v - d +
    1 df. So t is shrunk by the root of that, and judged on those df.
    """

    family: Scheffe
    dimensions: int = static()

    def _reduced(self, df: Array) -> tuple[Array, Array]:
        """The df that are left, and the factor by which a critical value grows."""
        left = jnp.maximum(df - self.dimensions + 1, 1)
        return left, jnp.sqrt((left + self.dimensions - 1) / left)

    def at(self, x: Array) -> "HotellingBand":
        return self

    def along(self, covariate: Position) -> "HotellingBand":
        return self

    def one_sided(self) -> Tails:
        return OneLimit(self)

    def log_pvalue(self, t: Array, df: Array) -> Array:
        left, widening = self._reduced(df)
        return self.family.log_pvalue(t / widening, left)

    def critical(self, alpha: Array, df: Array) -> Array:
        left, widening = self._reduced(df)
        return widening * self.family.critical(alpha, left)


def tabled(family: Multiplicity, alpha: Array) -> Multiplicity | None:
    """The same with quick critical values, if they depend on nothing but the df."""
    if isinstance(family, HotellingBand) and family.family.arc is None:
        return family._replace(family=family.family.tabled(alpha))
    return family.tabled(alpha) if isinstance(family, Scheffe) and family.arc is None else None


def _arc_excess(setting: tuple[Array, Array, Array], c: Array) -> Array:
    arc, df, alpha = setting
    return _log_arc_tail(c, arc, df) - jnp.log(alpha)


def _log_arc_tail(c: Array, arc: Array, df: Array) -> Array:
    """log P(|t| > c somewhere on an arc), after Wynn and Bloomfield (1971)."""
    nodes, weights = (jnp.asarray(part, c.dtype) for part in _ARC_RULE)
    reach = (jnp.pi - arc) / 2
    cosine = jnp.cos(reach[..., None] * (1 + nodes) / 2)
    on_arc = log_f_upper(c**2 / 2, 2, df)
    beyond = log_f_upper((c[..., None] / cosine) ** 2 / 2, 2, df[..., None]) - on_arc[..., None]
    return on_arc + jnp.log((arc + reach * (weights * jnp.exp(beyond)).sum(-1)) / jnp.pi)


def _tube_excess(setting: tuple[Array, Array, Array], c: Array) -> Array:
    length, df, alpha = setting
    return _log_tube_tail(c, length, df) - jnp.log(alpha)


def _log_tube_tail(c: Array, length: Array, df: Array) -> Array:
    """A close bound on log P(|t| > c somewhere on a path): Hotelling (1939), Naiman (1986)."""
    at_start, crossing = LOG_2 + log_t_upper(c, df), log_f_upper(c**2 / 2, 2, df)
    return at_start + jnp.log1p(length / jnp.pi * jnp.exp(crossing - at_start))


def pointwise(request: Request) -> Scheffe:
    """The family of a single statement."""
    return Scheffe(max_df=request.max_df)


def _path_length(gap: Gap, curve: Curve | None, within: Array) -> Array:
    if curve is not None and gap.slope.size > 1:
        return PiecewiseGap.of(gap, curve, within).length()
    low, high = StandardScale.of(gap).angle(within if curve is None else curve.scaled(within))
    return high - low


def multiplicity_of(
    lines: Estimates, request: Request, gap: Gap | None = None, curve: Curve | None = None
) -> Multiplicity:
    """The family that a request asks for. Groups that could not be fitted do not count.

    Only a request with a range needs the pair's gap, and any curve.
    """
    if request.method in PAIRWISE and lines.usable.size > 2:
        if request.method == "tukey":
            return tukey(lines, request.n_outcomes)
        return Dunnett.of(lines, request.n_outcomes, is_one_sided=request.direction != 0)
    family = _with_one_scale(lines, request, gap, curve)
    if not lines.df_rule.is_wishart or not request.over_x:
        return family
    # A path is crossed in two dimensions at a time: the gap, and its change along the path.
    return HotellingBand(family, lines.n_free + 1 if family.arc is None else 2)


def _with_one_scale(
    lines: Estimates, request: Request, gap: Gap | None, curve: Curve | None
) -> Scheffe:
    usable, arc = lines.usable, None
    per_pair = lines.n_free + 1 if request.over_x else 1
    family = Scheffe(request.n_outcomes, static_q=per_pair, max_df=request.max_df)
    if request.within is not None:
        assert gap is not None
        arc = _path_length(gap, curve, request.within)
    if not request.over_pairs or usable.size == 2:
        return family._replace(arc=arc)
    if arc is None and request.method is None:
        groups = jnp.maximum(total(usable.astype(lines.level.dtype)), 2)
        return family._replace(
            traced_q=per_pair * (groups - 1), most_q=per_pair * (usable.size - 1)
        )
    n_pairs = usable[np.array(request.pairs or [(0, 1)])].all(-1).sum().astype(lines.level.dtype)
    return family._replace(arc=arc, copies=request.n_outcomes * jnp.maximum(n_pairs, 1))
