"""Solving for each group's line, and the covariance of what is solved.

One solver serves every model. The first `n_free` variables get a slope in each group and the
others a common one, so Alvord's model A has n_free = r and the parallel lines of model C have 0.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import (
    diagonal,
    divide,
    dot,
    matmul,
    matvec,
    quadratic,
    some,
    sweep,
    total,
)
from jaxreg._core.result import Result, static
from jaxreg._core.status import Status, first_status
from jaxreg._linear.moments import Moments, pool


class Covariance(NamedTuple):
    """The covariance of a line's level at some x, and of its slopes."""

    level: Array
    cross: Array
    slope: Array

    def moved(self, by: Array) -> "Covariance":
        """The same, with the level taken `by` further along x."""
        if by.size == 0:
            return self
        cross = self.cross + matvec(self.slope, by)
        return Covariance(self.level + dot(self.cross + cross, by), cross, self.slope)

    def scaled(self, factor: Array) -> "Covariance":
        level, cross, slope = self
        return Covariance(
            level * factor, cross * factor[..., None], slope * factor[..., None, None]
        )

    def plus(self, other: "Covariance") -> "Covariance":
        return Covariance(*(a + b for a, b in zip(self, other)))


class Loading(NamedTuple):
    """How a line's level and slopes depend on estimates that all groups share."""

    level: Array
    slope: Array

    def moved(self, by: Array) -> "Loading":
        if self.slope.size == 0:
            return self
        return Loading(self.level + total(self.slope * by[..., None], -2), self.slope)

    def covariance(self, shared: Array) -> Covariance:
        through = matmul(self.slope, shared)
        slope = matmul(through, jnp.swapaxes(self.slope, -1, -2))
        return Covariance(quadratic(shared, self.level), matvec(through, self.level), slope)


class Errors(Result):
    """The covariance of all the lines: each group's own part, plus loading @ shared @ loading'."""

    own: Covariance
    loading: Loading
    shared: Array
    is_robust: bool = static(default=False)
    shared_parts: Array | None = None
    """Each group's term of `shared`, where the groups' variances are estimated apart."""

    def moved(self, by: Array) -> "Errors":
        return self._replace(own=self.own.moved(by), loading=self.loading.moved(by))

    def unpacked(self) -> tuple[Covariance, Loading, Array]:
        return self.own, self.loading, self.shared

    def within_groups(self) -> Covariance:
        return self.own.plus(self.loading.covariance(self.shared)) if self.shared.size else self.own


class Lines(NamedTuple):
    """One dataset's solved model. Positions are measured from `origin`."""

    origin: Array
    mean: Array
    """Each group's mean of every variable."""
    grand_mean: Array
    level: Array
    """Each line's height at its group's mean x, with the controls at their grand mean."""
    slope: Array
    common_slope: Array
    design: Errors
    """The covariance if the error variance were 1."""
    errors: Errors
    """The estimated covariance."""
    control_cross: Array
    sse: Array
    df: Array
    group_df: Array
    is_rough: Array
    """Whether a group's own `sse` has lost most of its digits."""
    usable: Array
    group_status: Array
    pair_status: Array
    """The status of a comparison between usable groups."""

    @property
    def n_free(self) -> int:
        return self.slope.shape[-1]

    @property
    def centre(self) -> Array:
        return self.mean[:, : self.n_free]

    @property
    def variance(self) -> Array:
        return divide(total(self.sse), self.df)

    def local(self, x: Array) -> Array:
        return x - self.origin[: self.n_free]

    def level_at(self, x: Array, group: Any = ...) -> Array:
        return self.level[group] + dot(self.slope[group], x - self.centre[group])


def _loses_digits(inverse: Array, floor: Array) -> Array:
    """Whether any variable, given all the others, has less variation left than its floor."""
    return some(matvec(jnp.abs(inverse), floor) ** 2 > diagonal(inverse))


def _group_status(moments: Moments, rank: Array, floor: Array, n_free: int) -> Array:
    squares = diagonal(moments.cross)
    return first_status(
        (~jnp.isfinite(total(squares) + moments.weight), Status.NON_FINITE),
        (moments.count < n_free + 2, Status.TOO_FEW_ROWS),
        (some((squares <= floor**2)[:, :n_free]), Status.CONSTANT_COVARIATE),
        (rank < n_free, Status.COLLINEAR),
    )


@partial(jax.jit, static_argnums=1, inline=True)  # Programs of one model share this trace.
def solve(moments: Moments, n_free: int, full: Lines | None = None) -> Lines:
    """Least squares on the groups that can be fitted, or on those that `full` could fit."""
    r, cross, (floor, warning) = n_free, moments.cross, moments._floors()
    within = sweep(cross[:, :r, :r], cross[:, :r, r:], cross[:, r:, r:], floor[:, :r])
    group_status = full.group_status if full else _group_status(moments, within.rank, floor, r)
    usable = group_status == Status.OK.value
    weight, origin = jnp.where(usable, moments.weight, 0), moments._origin()
    mean = jnp.where(usable[:, None], moments._about(origin), 0)
    grand_mean = divide(total(weight[:, None] * mean, 0), total(weight))
    inverse, on_x, left = (jnp.where(usable[:, None, None], each, 0) for each in within[:3])

    def inherited(floor: Array) -> Array:
        own = floor[:, r:] + total(jnp.abs(on_x) * floor[:, :r, None], -2)
        return jnp.where(usable[:, None], own, 0)

    def over_groups(floor: Array) -> Array:
        return jnp.sqrt(total(floor[:, :-1] ** 2, 0))

    # The controls: what x leaves of them is pooled over the groups, and so is their slope.
    floor_left, warning_left, pooled = inherited(floor), inherited(warning), total(left, 0)
    common = sweep(pooled[:-1, :-1], pooled[:-1, -1:], floor=over_groups(floor_left))
    residual = jnp.append(-common.solution[:, 0], jnp.ones(1, cross.dtype))
    sse = quadratic(left, residual)
    sse_floor, sse_warning = (dot(f, jnp.abs(residual)) ** 2 for f in (floor_left, warning_left))
    sse = jnp.where(sse > sse_floor, sse, 0)
    loading = Loading(grand_mean[r:-1] - mean[:, r:-1], -on_x[..., :-1])
    own = Covariance(divide(1.0, weight), jnp.zeros_like(mean[:, :r]), inverse)
    design = Errors(own, loading, common.inverse)
    control_cross = left[:, :-1, :-1]
    rows_left = jnp.where(usable, moments.count - (r + 1), 0)
    df = (total(rows_left) - common.rank).astype(cross.dtype)
    group_df = rows_left - total(total(control_cross * common.inverse))

    rough = some(_loses_digits(inverse, warning[:, :r]))
    rough |= _loses_digits(common.inverse, over_groups(warning_left))
    status = first_status(
        (some(moments._invalid), Status.INVALID_INPUT),
        (some(group_status == Status.NON_FINITE.value), Status.NON_FINITE),
        (some(usable) & (df < 1), Status.TOO_FEW_ROWS),
        (
            _is_confounded(moments, usable, r, common.rank) if full is None else False,
            Status.COLLINEAR,
        ),
        (some(usable) & (total(sse) == 0), Status.PERFECT_FIT),
        (rough | (total(sse) < total(sse_warning)), Status.LOW_PRECISION),
    )
    return Lines(
        origin=origin,
        mean=mean,
        grand_mean=grand_mean,
        level=mean[:, -1] + dot(loading.level, common.solution[:, 0]),
        slope=matvec(on_x, residual),
        common_slope=common.solution[:, 0],
        design=design,
        errors=design,
        control_cross=control_cross,
        sse=sse,
        df=df,
        group_df=group_df,
        is_rough=usable & (sse < sse_warning),
        usable=usable,
        group_status=group_status,
        pair_status=full.pair_status if full else status,
    )


def _is_confounded(moments: Moments, usable: Array, n_free: int, rank: Array) -> Array | bool:
    """Whether a control is a combination of x and the groups.

    Controls that only repeat each other, such as the dummy of an absent level, are harmless:
    the sweep skips them.
    """
    if moments.mean.shape[-1] == n_free + 1:
        return False
    everyone, controls = pool(moments._only(usable)), slice(n_free, -1)
    cross = everyone.cross[controls, controls]
    return sweep(cross, cross[:, :0], floor=everyone._floors()[0][controls]).rank > rank


def status_of(lines: Lines, group_status: Array) -> Array:
    """The status of a result that needs groups with these statuses."""
    overall = lines.pair_status
    fatal = (overall == Status.INVALID_INPUT.value) | (overall == Status.NON_FINITE.value)
    own = ~fatal & (group_status != Status.OK.value)
    # A group's own failure ranks first. Ending on a reduce stops XLA from copying the whole
    # derivation of the status into the kernel of every number that it blanks.
    return jnp.where(own, group_status, overall + 16).min() & 15


def omnibus_status(lines: Lines, count: Array) -> Array:
    """The status of a result about all groups. Empty ones are passed over while two are left."""
    if count.size == 2:
        return status_of(lines, lines.group_status)
    passed_over = (count == 0) & (total((count > 0).astype(jnp.int32)) >= 2)
    return status_of(lines, jnp.where(passed_over, jnp.int8(Status.OK), lines.group_status))
