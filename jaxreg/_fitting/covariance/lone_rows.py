"""Which estimates rest on a row or cluster that the model fits exactly.

Its residual is 0 whatever its error was, so a sandwich would leave out its share of their variance.
Most such rows are harmless: one that is alone in a factor's level only fixes that level's effect.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import diagonal, divide, dot, root, some, total, vecmat
from jaxreg._fitting.estimates.block_covariance import BlockCovariance
from jaxreg._fitting.estimates.estimability import Aliasing, Estimable
from jaxreg._fitting.linear.factorisation import Factorisation, Reported
from jaxreg._fitting.linear.leverage import Leverage, is_exactly_one, leverage_rounding
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.moments.group_lines import GroupLines

_GOLDEN = (5**0.5 - 1) / 2


def distinct_weights(like: Array) -> Array:
    """Numbers from 1 to 2, under which the units' changes in b do not cancel in their sum."""
    return 1 + jnp.arange(like.size, dtype=like.dtype).reshape(like.shape) * _GOLDEN % 1


def is_moved(change: Array, variance: Array) -> Array:
    """Whether a change is more than rounding, beside the estimate's unscaled variance."""
    return (change**2 > leverage_rounding(change.dtype) * variance) & (variance > 0)


def without_lost(changes: Array, lost: Array, variance: Array) -> Array:
    """The clusters' changes in some slopes, with 0 for a slope that one cluster alone determines.

    `lost` is how each moves in a direction that is unknown without such a cluster.
    """
    return jnp.where(is_moved(lost, variance), 0, changes)


def moved_groups(
    change: Reported, unscaled: BlockCovariance, groups: GroupLines, aliasing: Aliasing | None
) -> Array:
    """Whose slopes this change in b moves, or whose gaps from the groups that they compare with."""
    everywhere, first = jnp.ones_like(groups.usable), jnp.argmax(groups.usable)
    like, has_slope = Estimable(first * everywhere, first * everywhere), everywhere
    if aliasing is not None:
        like, has_slope = aliasing.like, aliasing.alone.slope
    to_mean = divide(vecmat(groups.weight, groups.centre), total(groups.weight)) - groups.centre
    slope = change.lines[:, 1:]
    level = change.lines[:, 0] + dot(slope, to_mean)
    variance = unscaled.moved(to_mean).within_groups()
    of_slopes = diagonal(variance.slope)
    in_gaps = is_moved(level - level[like.line], variance.level)
    in_gaps |= some(is_moved(slope - slope[like.slope], of_slopes))
    return groups.usable & (in_gaps | (has_slope & some(is_moved(slope, of_slopes))))


class LoneRows(NamedTuple):
    """Which groups' lines, (g,), and which controls' slopes, (c,), rest on such a row."""

    groups: Array
    controls: Array

    @staticmethod
    def none(design: Factorisation) -> "LoneRows":
        n_controls = len(design.to_reported.controls)
        return LoneRows(jnp.zeros_like(design.groups.usable), jnp.zeros(n_controls, bool))

    @staticmethod
    def of(
        design: Factorisation, matrix: ModelMatrix, weights: Array, leverage: Leverage
    ) -> "LoneRows":
        in_own_line = matrix.totals(leverage.fixes_line.astype(weights.dtype)) > 0
        if not design.inverse.common.scale.size:
            return LoneRows.none(design)._replace(groups=in_own_line)
        is_lone = is_exactly_one(leverage.value) & ~leverage.fixes_line
        scores = matrix.products(jnp.where(is_lone, root(weights) * distinct_weights(weights), 0))
        return LoneRows.from_scores(design, in_own_line, scores)

    @staticmethod
    def from_scores(design: Factorisation, in_own_line: Array, scores: Array) -> "LoneRows":
        """From the groups in which one alone fixes part of the line, and X'v for the other ones."""
        change, unscaled = design.reported(design.inverse.times(scores)), design.unscaled()
        groups = moved_groups(change, unscaled, design.groups, design.aliasing)
        return LoneRows(in_own_line | groups, is_moved(change.controls, unscaled.of_controls))
