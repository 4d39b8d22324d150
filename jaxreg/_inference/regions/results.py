"""The sets of values of x that regions and crossing points return."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxreg._core import checks
from jaxreg._core.algebra import dot, quadratic
from jaxreg._core.batching import Operand, operand
from jaxreg._core.precision import in_type
from jaxreg._core.result import Result, static
from jaxreg._core.status import Code, Status, first_status, has_numbers
from jaxreg._core.types import AnyArray, PyTree
from jaxreg._fitting.estimates.gap import Estimate, Gap
from jaxreg._inference.multiplicity.families import Multiplicity, tabled
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run


class RegionKind(Code):
    """The shape of a set of values of x.

    INSIDE is the stretch from `low` to `high`, either of which may be infinite. OUTSIDE is what
    lies below `low` or above `high`. SPLIT has more than two edges, of which `low` and `high` are
    the outermost; it takes very few degrees of freedom, which change along x.
    """

    EMPTY = 0
    INSIDE = 1
    OUTSIDE = 2
    UNDEFINED = 3
    SPLIT = 4


_KINDS: dict[str, type[IntEnum]] = {"kind": RegionKind, "status": Status}


def kind_where(*cases: tuple[ArrayLike, ArrayLike]) -> Array:
    """The kind of the first (condition, kind) pair that holds, else INSIDE."""
    return first_status(*cases, (True, RegionKind.INSIDE))


class Shape(NamedTuple):
    """The solution of a quadratic inequality in x: its kind, its roots, and the gap's signs."""

    kind: Array
    low: Array
    high: Array
    sign_low: Array
    sign_high: Array


class Band(Result):
    """A confidence band D(x) +- c(x) se(x) whose critical value changes with x."""

    gap: Gap
    multiplicity: Multiplicity
    alpha: Array
    is_tabled: bool = static(default=False)

    def quickened(self) -> "Band":
        """For a search that asks for its margin many times."""
        family = tabled(self.multiplicity, self.alpha)
        return self if family is None else self._replace(multiplicity=family, is_tabled=True)

    def beyond(self, t: Array, df: Array, x: Array) -> Array:
        """Positive where the band leaves out zero, given the t ratio at x."""
        rule = self.multiplicity.at(x)
        if self.is_tabled:
            return jnp.abs(t) - rule.critical(self.alpha, df)
        return self.alpha - jnp.exp(rule.log_pvalue(t, df))

    def margin(self, estimate: Estimate, x: Array) -> Array:
        """The same, given the gap at x."""
        t = estimate.value / estimate.sigma / jnp.sqrt(estimate.variance)
        return self.beyond(t, estimate.df, x)

    def sign(self, x: Array) -> Array:
        estimate = self.gap.at(x)
        return jnp.where(self.margin(estimate, x) > 0, jnp.sign(estimate.value), 0)


class Region(Result):
    """The values of one covariate at which two groups differ.

    Attributes:
        kind: A `RegionKind` code.
        low, high: The edges; NaN if the region is empty or undefined.
        sign_low, sign_high: +1 where the later group is higher and -1 where the reference is, in
            the region's lowest and highest part; 0 if it has none.
        status: A `Status` code.
    """

    _enums = _KINDS

    kind: Array
    low: Array
    high: Array
    sign_low: Array
    sign_high: Array
    status: Array
    _within: Array | None
    _band: Band | None

    def sign(self, x: ArrayLike) -> Array:
        """+1 where the later group is higher, -1 where the reference is, and 0 off the region."""
        return _at_points(_region_sign, self, x)

    def contains(self, x: ArrayLike) -> Array:
        """Whether x, which broadcasts against the datasets, is in the region."""
        return _at_points(bind(_contains, _region_sign), self, x)


def region_from(shape: Shape, status: Array, within: Array | None, band: Band | None) -> Region:
    kind = kind_where((~has_numbers(status), RegionKind.UNDEFINED), (True, shape.kind))
    exists = has_numbers(status) & (kind != RegionKind.EMPTY.value)
    return Region(
        kind=kind,
        low=jnp.where(exists, shape.low, jnp.nan),
        high=jnp.where(exists, shape.high, jnp.nan),
        sign_low=jnp.where(exists, shape.sign_low, 0).astype(jnp.int8),
        sign_high=jnp.where(exists, shape.sign_high, 0).astype(jnp.int8),
        status=status,
        _within=within,
        _band=band,
    )


class Stretch(NamedTuple):
    """An interval of x in which the gap has one clear sign."""

    low: float
    high: float
    sign: int


def _at_points(
    function: Callable[..., Array], region: "AnyRegion", x: ArrayLike, core: int = 0
) -> Array:
    dtype = checks.float_type(*jax.tree.leaves(region))
    points = operand(in_type(checks.array("x", x), dtype), core)
    return run(function, region=Operand(region, region.status.shape), x=points)


def _contains(sign: Callable[..., Array], region: "AnyRegion", x: Array) -> Array:
    return sign(region, x) != 0


def _region_sign(region: Region, x: Array) -> Array:
    x, low, high = x.astype(region.low.dtype), region.low, region.high
    outside = jnp.where(x < low, region.sign_low, jnp.where(x > high, region.sign_high, 0))
    inside = jnp.where((low <= x) & (x <= high), region.sign_low, 0)
    sign = jnp.where(region.kind == RegionKind.OUTSIDE.value, outside, inside)
    if region._band is not None:
        split = region._band.sign(x[None])
        sign = jnp.where(region.kind == RegionKind.SPLIT.value, split, sign)
    if region._within is not None:
        sign = jnp.where((region._within[0] <= x) & (x <= region._within[1]), sign, 0)
    return sign.astype(jnp.int8)


class QuadraticRegion(Result):
    """The points of several covariates at which two groups differ.

    With u = x - centre, they are where u' quadratic u + 2 linear' u + constant > 0. Unless the
    covariance is the pooled one, the critical value changes with x. That form then takes it at
    `centre`, while `contains` and `sign` use each point's own.

    Attributes:
        centre: The centre of accuracy, (..., r).
        quadratic, linear, constant: The form's coefficients, (..., r, r), (..., r) and (...).
        status: A `Status` code.
    """

    centre: Array
    quadratic: Array
    linear: Array
    constant: Array
    status: Array
    _line: tuple[Array, Array]
    _band: Band | None

    def sign(self, x: ArrayLike) -> Array:
        """As `Region.sign`, for x of shape (..., r)."""
        return _at_points(_quadratic_sign, self, self._checked(x), 1)

    def contains(self, x: ArrayLike) -> Array:
        """Whether x, which broadcasts against the datasets, is in the region."""
        return _at_points(bind(_contains, _quadratic_sign), self, self._checked(x), 1)

    def _checked(self, x: ArrayLike) -> AnyArray:
        points, r = checks.array("x", x), self.centre.shape[-1]
        if points.shape[-1:] != (r,):
            raise ValueError(f"x must have shape (..., {r}), got {points.shape}.")
        return points


def _quadratic_sign(region: QuadraticRegion, x: Array) -> Array:
    x = x.astype(region.centre.dtype)
    u, (level, slope) = x - region.centre, region._line
    form = quadratic(region.quadratic, u) + 2 * dot(region.linear, u) + region.constant
    sign = jnp.where(form > 0, jnp.sign(level + dot(slope, u)), 0)
    if region._band is not None:
        sign = region._band.sign(x)
    return jnp.where(has_numbers(region.status), sign, 0).astype(jnp.int8)


class CurveRegion(Result):
    """The stretches of x, within the data's range, in which two groups' curves differ.

    None is missed that is wider than 2% of that range, or for a log of the range of log x.

    Attributes:
        count: How many stretches there are.
        low, high: Their edges from left to right, along a last axis that is filled out with NaN.
        signs: +1 where the later group is higher, -1 where the reference is, and then 0.
        status: A `Status` code.
    """

    count: Array
    low: Array
    high: Array
    signs: Array
    status: Array

    def sign(self, x: ArrayLike) -> Array:
        """As `Region.sign`."""
        return _at_points(_curve_sign, self, x)

    def contains(self, x: ArrayLike) -> Array:
        """Whether x, which broadcasts against the datasets, is in the region."""
        return _at_points(bind(_contains, _curve_sign), self, x)


def _curve_sign(region: CurveRegion, x: Array) -> Array:
    x = x.astype(region.low.dtype)
    return jnp.where((region.low <= x) & (x <= region.high), region.signs, 0).sum(dtype=jnp.int8)


def as_stretches(region: Region) -> CurveRegion:
    """On the host, for any datasets, and not cut to the data. A split region gets none."""
    low, high = np.asarray(region.low), np.asarray(region.high)
    is_inside, is_outside = (
        region.kind == kind for kind in (RegionKind.INSIDE, RegionKind.OUTSIDE)
    )
    within = np.array([-np.inf, np.inf]) if region._within is None else region._within
    lows = np.where(is_outside, within[..., 0], low), high
    highs = np.where(is_outside, low, high), within[..., 1] + 0 * is_outside
    signs = np.stack(
        [region.sign_low * (is_inside | is_outside), region.sign_high * is_outside], -1
    )
    edges = (np.where(signs != 0, np.stack(pair, -1), np.nan) for pair in (lows, highs))
    arrays: PyTree = (signs != 0).sum(-1), *edges, signs, region.status
    return CurveRegion(*arrays)


AnyRegion = Region | QuadraticRegion | CurveRegion


class CrossingPoint(Result):
    """Where two lines cross, and the confidence set for it.

    Attributes:
        estimate: NaN if the fitted lines are exactly parallel.
        height: The lines' common value there, with any controls at their means.
        kind, low, high: The set, as in `Region`. The whole line is INSIDE with infinite ends.
        status: A `Status` code.
    """

    _enums = _KINDS

    estimate: Array
    kind: Array
    low: Array
    high: Array
    status: Array
    height: Array
    _region: Region

    def contains(self, x: ArrayLike) -> Array:
        """Whether x, which broadcasts against the datasets, is in the confidence set."""
        return _at_points(_may_cross_at, self._region, x)


def crossing_from(estimate: Array, height: Array, pointwise: Region) -> CrossingPoint:
    """The confidence set is the complement of the pointwise region."""
    empty, low, high = pointwise.kind == RegionKind.EMPTY.value, pointwise.low, pointwise.high
    bounded = jnp.isfinite(low) & jnp.isfinite(high)
    kind = kind_where(
        (pointwise.kind >= RegionKind.UNDEFINED.value, pointwise.kind),
        ((pointwise.kind == RegionKind.INSIDE.value) & bounded, RegionKind.OUTSIDE),
    )
    cases, infinite = [empty, low == -jnp.inf, high == jnp.inf], jnp.full_like(low, jnp.inf)
    return CrossingPoint(
        estimate=estimate,
        kind=kind,
        low=jnp.select(cases, [-infinite, high, -infinite], low),
        high=jnp.select(cases, [infinite, infinite, low], high),
        status=pointwise.status,
        height=height,
        _region=pointwise,
    )


def _may_cross_at(region: Region, x: Array) -> Array:
    return has_numbers(region.status) & ~jnp.isnan(x) & (_region_sign(region, x) == 0)
