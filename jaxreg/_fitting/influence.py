"""Each row's residual, leverage and pull on the lines, and the sandwich's sums of them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import divide, dot, matvec, total
from jaxreg._fitting.layout import Layout, sums_and_products
from jaxreg._fitting.lines import Lines
from jaxreg._fitting.moments import Moments, means_about
from jaxreg._fitting.passes import deviations
from jaxreg._fitting.rows import Rows


class Centred(NamedTuple):
    """For each row. All are zero for a row that is not used."""

    weight: Array
    x: Array
    """Less its group's mean, (..., rows, r)."""
    controls: Array
    """What x and the groups leave of them, (..., rows, c)."""
    residual: Array


class Influence(NamedTuple):
    """For each row."""

    pulls: list[Array]
    """The change in the level, the slopes and the common slopes for a unit change in y."""
    residual: Array
    room: Array
    """1 - leverage. It is NaN where a row alone fixes part of its group's line, and 1 where it
    alone fixes a control's slope, since its residual is then zero and says nothing of the groups.
    """
    leverage: Array


def centred_rows(rows: Rows, layout: Layout, moments: Moments, lines: Lines) -> Centred:
    r = lines.slope.shape[-1]
    moved, weights = deviations(rows, layout, moments.mean)
    centred = jnp.stack(moved, -1) - layout.spread(means_about(moments, moments.mean))
    centred = jnp.where(weights[..., None] > 0, centred, 0)
    x, controls = centred[..., :r], centred[..., r:-1]
    common = layout.spread(_for_each_group(lines.common_slope, moments))
    error = centred[..., -1] - dot(layout.spread(lines.slope), x) - dot(common, controls)
    controls += total(layout.spread(lines.design.loading.slope) * x[..., None], -2)
    return Centred(weights, x, controls, error)


def _for_each_group(value: Array, moments: Moments) -> Array:
    axis = moments.count.ndim - 1
    return jnp.repeat(jnp.expand_dims(value, axis), moments.count.shape[-1], axis)


def influence(rows: Rows, layout: Layout, moments: Moments, lines: Lines) -> Influence:
    weights, x, controls, error = centred_rows(rows, layout, moments, lines)
    blocks = lines.design.blocks
    on_level = weights * layout.spread(blocks.level)
    on_slope = weights[..., None] * matvec(layout.spread(blocks.slope), x)
    shared = layout.spread(_for_each_group(lines.design.shared, moments))
    on_common = weights[..., None] * matvec(shared, controls)
    tolerance = 1024 * jnp.finfo(error.dtype).eps
    room_in_group = 1 - on_level - dot(on_slope, x)
    room = room_in_group - dot(on_common, controls)
    leverage = on_level + dot(on_slope, x) + dot(on_common, controls)
    room = jnp.where(room_in_group < tolerance, jnp.nan, jnp.where(room < tolerance, 1, room))
    return Influence(
        [on_level, *jnp.unstack(on_slope, axis=-1), *jnp.unstack(on_common, axis=-1)],
        error,
        room,
        leverage,
    )


def sandwich_sums(rows: Rows, layout: Layout, moments: Moments, lines: Lines, kind: str) -> Array:
    """The sandwich's sums, with the small-sample corrections of MacKinnon and White (1985)."""
    pulls, error, room, _ = influence(rows, layout, moments, lines)
    if kind in ("HC2", "HC3"):
        error = error / (jnp.sqrt(room) if kind == "HC2" else room)
    terms = [pull * error for pull in pulls]
    meat = sums_and_products(layout, [], terms, terms)[1]
    if kind == "HC1":
        used = total(jnp.where(lines.usable, moments.count, 0)).astype(meat.dtype)
        meat *= divide(used, lines.residuals.df)[..., None, None, None]
    return meat
