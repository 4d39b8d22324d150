"""Ranking pairs of variables that have a value in every row.

The groups' levels and the controls are taken out of each variable once, and what is left is scaled
to length 1. A pair's sums of squares then follow from one product for each group, and a tile of
pairs from two matrix products. All such pairs have the same degrees of freedom.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg._across.screening.design import NO_TEST, Design
from jaxreg._core.algebra import dot, matvec, total
from jaxreg._core.status import Status, has_numbers
from jaxreg._fitting.influence import centred_rows
from jaxreg._fitting.layout import by_group
from jaxreg._fitting.lines import Lines, omnibus_status
from jaxreg._fitting.moments import floors_of
from jaxreg._fitting.passes import read_moments
from jaxreg._fitting.solver import solve
from jaxreg._inference.gap import gap_between


class Unit(NamedTuple):
    """A variable in units of the root of its sum of squares, given the groups and controls."""

    values: tuple[Array, Array]
    """In each group's rows. For y, its residuals; for x, its deviations from the group's mean."""
    gap: Array
    """Its adjusted difference between the groups, over the root of that one's unit variance."""
    floor: Array
    """The length that rounding could give a residual; infinite if the variable is unusable."""
    slope_weights: Array | None = None
    """For x: they turn the groups' products into the root of the slopes' extra sum of squares."""


class _Regression(NamedTuple):
    """Of one variable on the groups and the controls."""

    residuals: Array
    length: Array
    gap: Array
    floor: Array
    is_usable: Array


def _regression(design: Design, variable: Array) -> _Regression:
    rows, layout = design.rows(*design.controls, variable), by_group(design.group, 2)
    moments = read_moments(rows, layout, 2, 1)
    lines = solve(moments, 0, 0)
    gap = gap_between(lines, 0, 1).at_centre()
    floors = dot(floors_of(moments).no_digits, jnp.append(jnp.abs(lines.common_slope), 1))
    return _Regression(
        residuals=total(centred_rows(rows, layout, moments, lines).residual, 0),
        length=jnp.sqrt(total(lines.residuals.sse)),
        gap=gap.value * lax.rsqrt(gap.variance),
        floor=jnp.sqrt(total(floors**2)),
        is_usable=has_numbers(gap.status) & ~design.lacks_rows(variable),
    )


def _unit(design: Design, values: Array, regression: _Regression) -> Unit:
    _, length, gap, floor, is_usable = regression
    first, second = (jnp.where(is_usable, values[span] / length, 0) for span in design.spans)
    return Unit((first, second), gap / length, jnp.where(is_usable, floor / length, jnp.inf))


def as_outcome(design: Design, y: Array) -> Unit:
    regression = _regression(design, design.arranged(y))
    return _unit(design, regression.residuals, regression)


def as_covariate(test: str, design: Design, x: Array) -> Unit:
    x = design.arranged(x)
    # With an outcome of zeros, a sound design is one whose only fault is the perfect fit.
    model, regression = design.model(x, jnp.zeros_like(x)), _regression(design, x)
    lines = model.parallel if test == "ancova" else model.lines
    is_sound = omnibus_status(lines, model.moments.count) == Status.PERFECT_FIT.value
    regression = regression._replace(is_usable=regression.is_usable & is_sound)
    plain = _regression(design._replace(controls=()), x) if design.controls else regression
    weights = None if test == "ancova" else _slope_weights(lines) * regression.length
    return _unit(design, plain.residuals, regression)._replace(slope_weights=weights)


def _slope_weights(lines: Lines) -> Array:
    """V c / sqrt(c' V c), for the slopes' unit covariance V and their contrast c."""
    blocks, loading, shared = lines.design.unpacked()
    contrast, on_controls = jnp.array([-1, 1], shared.dtype), loading.slope[:, 0]
    through_controls = matvec(on_controls, matvec(shared, on_controls[1] - on_controls[0]))
    weights = blocks.slope[:, 0, 0] * contrast + through_controls
    return weights * lax.rsqrt(dot(weights, contrast))


def _score(test: str, x: Unit, y: Unit) -> Array:
    """The extra sum of squares over the residual one, which rises with F."""
    first, second = (
        jnp.matmul(*parts, precision=lax.Precision.HIGHEST) for parts in zip(x.values, y.values)
    )
    common_slope = first + second
    extra, residual = jnp.zeros_like(first), 1 - common_slope**2
    if x.slope_weights is not None:
        extra = (x.slope_weights[0] * first + x.slope_weights[1] * second) ** 2
        residual -= extra
    if test != "equal_slopes":
        extra += (y.gap - x.gap * common_slope) ** 2 * (1 / (1 + x.gap**2))
    return jnp.where(residual > 4 * (x.floor + y.floor) ** 2, extra / residual, NO_TEST)


def complete_scores(test: str, x: Unit, y: Unit) -> Array:
    """For every x against every y."""
    return jax.vmap(lambda x: jax.vmap(lambda y: _score(test, x, y))(y))(x)
