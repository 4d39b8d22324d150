"""The gap between two groups' lines: Rogosa's D(X) and Potthoff's d(X)."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import steering
from jaxreg._core.algebra import diagonal, divide, dot, invert, some, total
from jaxreg._core.batching import take
from jaxreg._core.status import Status, first_status, has_numbers, worst
from jaxreg._core.types import PyTree, as_constant
from jaxreg._fitting.estimates.block_covariance import (
    SANDWICH_ROUNDINGS,
    BlockCovariance,
    LineCovariance,
    Loading,
)
from jaxreg._fitting.estimates.cluster_shares import ClusterShares
from jaxreg._fitting.least_squares.lines import SolvedLines, status_of
from jaxreg._fitting.state import Model
from jaxreg._inference.request import Codes, Request

T = TypeVar("T")
Position = int | Array
"""Of a group or covariate."""
Signs = dict[int, Position]
"""A sum of lines, as the group that goes with each sign."""


class Estimate(NamedTuple):
    value: Array
    variance: Array
    df: Array
    status: Array


def satterthwaite(parts: Array, variance: Array, part_df: Array) -> Array:
    """The df of a sum of variance estimates, from their shares of it."""
    return divide(1.0, total(divide(divide(parts, variance) ** 2, part_df)))


class Gap(NamedTuple):
    """A line with its covariance, written about `centre` to avoid cancellation far from x = 0."""

    origin: Array
    """(r,)"""
    centre: Array
    """Measured from `origin`, (r,)."""
    level: Array
    """The gap at `centre`."""
    slope: Array
    """(r,)"""
    covariance: LineCovariance
    parts: LineCovariance | None
    """Each group's term of `covariance`, where their variances are estimated apart."""
    group_df: Array
    df: Array
    status: Array
    slope_status: Array | None = None
    """Where the slopes may be known although the heights are not."""
    rounding: LineCovariance | None = None
    """For a sandwich: a variance under this is zero, as where all the rows at one x have one y."""

    def at(self, x: Array) -> Estimate:
        return self.off_centre((x - self.origin) - self.centre)

    def at_centre(self) -> Estimate:
        return self.off_centre(jnp.zeros_like(self.centre))

    def off_centre(self, by: Array) -> Estimate:
        """The gap and its variance (Rogosa 1980, eq. 3), `by` away from the centre."""
        value = self.level + dot(self.slope, by)
        return self._estimate(value, lambda part: part.moved(by).level, self.status)

    def slope_along(self, covariate: Position) -> Estimate:
        status = self.status if self.slope_status is None else self.slope_status
        return self._estimate(
            self.slope[covariate], lambda part: part.slope[..., covariate, covariate], status
        )

    def _estimate(
        self, value: Array, variance_in: Callable[[LineCovariance], Array], status: Array
    ) -> Estimate:
        variance, df = variance_in(self.covariance), self.df
        if self.parts is not None:
            df = satterthwaite(variance_in(self.parts), variance, self.group_df)
        if self.rounding is not None:
            is_zero = variance <= variance_in(self.rounding)
            status = worst(status, first_status((is_zero, Status.PERFECT_FIT)))
        return Estimate(value, variance, df, status)


def _covariance(
    lines: SolvedLines, errors: BlockCovariance, signs: Signs, at: Array
) -> tuple[LineCovariance, LineCovariance | None]:
    """The covariance of a sum of lines at `at`, and its parts."""
    blocks, loadings = [], []
    for sign, group in signs.items():
        by = at - lines.centre[group]
        blocks.append(take(errors.blocks, group).moved(by))
        loadings.append([sign * part for part in take(errors.loading, group).moved(by)])
    loading = Loading(*(functools.reduce(jnp.add, terms) for terms in zip(*loadings)))
    shared = [loading.covariance(errors.shared)] if errors.shared.size else []
    covariance = functools.reduce(LineCovariance.plus, blocks + shared)
    if errors.shared_parts is None:
        return covariance, None
    parts, codes = loading.covariance(errors.shared_parts), jnp.arange(len(errors.shared_parts))
    for group, block in zip(signs.values(), blocks):
        parts = parts.plus(block.scaled(codes == group))
    return covariance, parts


def _rounding(lines: SolvedLines, signs: Signs, at: Array) -> LineCovariance | None:
    """Some roundings of the covariance that these groups' own mean square would give."""
    if not lines.errors.is_robust or lines.errors.shared_parts is not None:
        return None
    sse, df = (
        sum(part[g] for g in signs.values())
        for part in (lines.residuals.sse, lines.residuals.group_df)
    )
    design, _ = _covariance(lines, lines.design, signs, at)
    return design.scaled(
        SANDWICH_ROUNDINGS * jnp.finfo(at.dtype).eps * divide(sse, jnp.asarray(df))
    )


def _combination(lines: SolvedLines, signs: Signs, centre: Array) -> Gap:
    groups = signs.values()

    def signed(value: Callable[[Position], Array]) -> Array:
        return functools.reduce(jnp.add, (sign * value(group) for sign, group in signs.items()))

    covariance, parts = _covariance(lines, lines.errors, signs, centre)
    status = status_of(lines, jnp.stack([lines.group_status[group] for group in groups]))
    if lines.errors.is_robust:
        # These groups' points may lie on their lines while other groups' points do not.
        exact = sum(lines.residuals.sse[group] for group in groups) == 0
        exact |= some(diagonal(covariance.slope) <= 0)
        status = worst(status, first_status((exact, Status.PERFECT_FIT)))
    slope_status = None
    if (aliasing := lines.aliasing) is not None:
        known = aliasing.of_gap(*groups) if len(groups) == 2 else aliasing.of_line(*groups)
        status, slope_status = worst(status, known.line_status), worst(status, known.slope_status)
    gap = Gap(
        origin=lines.centres.origin[: lines.n_free],
        centre=centre,
        level=signed(lambda group: lines.level_at(centre, group)),
        slope=signed(lambda group: lines.slope[group]),
        covariance=covariance,
        parts=parts,
        group_df=lines.residuals.group_df,
        df=lines.df,
        status=status,
        slope_status=slope_status,
        rounding=_rounding(lines, signs, centre),
    )
    return steering.computed_once(gap)


def gap_between(lines: SolvedLines, reference: Position, other: Position) -> Gap:
    """`other` minus `reference`, about the centre of accuracy (Rogosa 1980, eq. 4).

    That is the x at which the design estimates the gap best. It does not depend on y.
    """
    signs, start = {-1: reference, 1: other}, lines.centre[reference]
    if lines.n_free == 0:
        return _combination(lines, signs, start)
    design, _ = _covariance(lines, lines.design, signs, start)
    step = invert(design.slope).times(design.cross)
    return _combination(lines, signs, start - step)


_PAIR_AXES = Gap(None, 0, 0, 0, 0, 0, None, None, 0, 0, 0)  # type: ignore[arg-type]
"""Which fields differ by pair. Where df does not, neither do critical values."""


def _least_own_df(lines: SolvedLines, shares: ClusterShares, pair: Array) -> Array:
    """Satterthwaite's df of a pair's gap: the least over its level and slopes."""
    own = jnp.eye(1 + lines.n_free, dtype=lines.level.dtype)
    return jax.vmap(shares.among(pair).df)(jnp.concatenate([-own, own], 1)[:, None]).min()


def _joint_own_df(lines: SolvedLines, shares: ClusterShares, pair: Array) -> Array:
    """The Wishart df of the covariance of a pair's whole gap, as in the test of equal lines.

    That counts G equal clusters as G. One less keeps the band's level if the few are also noisy.
    """
    centres = lines.centre[pair]
    reference, other = take(lines.errors.loading, pair).moved(centres[0] - centres).matrix()
    if (n_groups := len(shares.covariance)) <= 2:
        return shares.df(other - reference) - 1
    contrasts = (other - reference).reshape(len(other), n_groups, -1)[:, pair]
    return shares.among(pair).df(lax.collapse(contrasts, 1)) - 1


OwnDf = Callable[[SolvedLines, ClusterShares, Array], Array]


def _own_df(lines: SolvedLines, request: Request) -> OwnDf | None:
    """Under CR3, a family's tail is so far out that only the clusters which carry a gap count."""
    if lines.cluster_shares is None:
        return None
    if request.over_x:
        return _joint_own_df
    return _least_own_df if request.over_pairs and lines.level.size > 2 else None


def gaps_between(lines: SolvedLines, request: Request) -> Gap:
    """Every pair's gap, for `for_pairs`."""
    pairs = np.array(request.pairs or [(0, 1)], np.int32)
    if request.pairs is None:
        gaps = gap_between(lines, 0, 1)
    else:
        gaps = jax.vmap(functools.partial(gap_between, lines), out_axes=_PAIR_AXES)(*pairs.T)
    if (own_df := _own_df(lines, request)) is None or lines.cluster_shares is None:
        return gaps
    df = jax.vmap(functools.partial(own_df, lines, lines.cluster_shares))(jnp.asarray(pairs))
    return gaps._replace(df=jnp.clip(df, 1, jnp.maximum(lines.df, 1)).reshape(gaps.level.shape))


_gaps: WeakKeyDictionary[Model, dict[tuple[Codes, OwnDf | None], Gap]] = WeakKeyDictionary()


def gaps_of(model: Model, request: Request) -> Gap:
    """The gaps between a model's separate lines, traced once however many statistics use them."""
    known, key = _gaps.setdefault(model, {}), (request.pairs, _own_df(model.lines, request))
    if key not in known:
        known[key] = gaps_between(model.lines, request)
    return known[key]


def for_pairs(function: Callable[..., T], gaps: Gap, *others: PyTree) -> T:
    """`function(gap, *others)` for each pair, with an axis of pairs if `gaps` has one."""

    def axes(given: PyTree) -> PyTree:
        if not isinstance(given, Gap):
            return 0
        return _PAIR_AXES._replace(df=0) if given.df.ndim else _PAIR_AXES  # type: ignore[arg-type]

    if gaps.level.ndim == 0:
        return function(gaps, *others)
    return jax.vmap(function, tuple(map(axes, (gaps, *others))))(gaps, *others)


def line_of(lines: SolvedLines, group: Position) -> Gap:
    """One group's own line, as its gap from y = 0."""
    gap = _combination(lines, {1: group}, lines.centre[group])
    return gap._replace(level=gap.level + lines.centres.origin[-1])


class StandardScale(NamedTuple):
    """For one covariate, the scale on which t = (t_level + t_slope s) / sqrt(1 + s^2).

    s = (x - gap centre - shift) / scale is 0 where the gap's variance is least.
    """

    shift: Array
    scale: Array
    t_level: Array
    t_slope: Array
    origin: Array
    centre: Array
    status: Array = as_constant(np.zeros((), np.int8))
    """That of the gap where its variance is least, and so of what needs it at every x."""

    @staticmethod
    def of(gap: Gap) -> "StandardScale":
        # As in `t_ratio`, stand-ins keep a bad dataset's NaN out of shared gradients.
        valid = has_numbers(gap.status)
        slope_variance = jnp.where(valid, gap.covariance.slope[0, 0], 1)
        shift = -gap.covariance.cross[0] / slope_variance
        least = gap.off_centre(shift[None])
        variance = jnp.where(has_numbers(least.status), least.variance, 1)
        precision, slope_precision = lax.rsqrt(variance), lax.rsqrt(slope_variance)
        t_level, t_slope = least.value * precision, gap.slope[0] * slope_precision
        scale = variance * precision * slope_precision
        return StandardScale(
            shift, scale, t_level, t_slope, gap.origin[0], gap.centre[0], least.status
        )

    def x(self, s: Array) -> Array:
        return self.origin + (self.centre + self.shift + self.scale * s)

    def angle(self, x: Array) -> Array:
        """The correlation of the gap at two points is the cosine of the angle between them."""
        return jnp.arctan(((x - self.origin) - self.centre - self.shift) / self.scale)
