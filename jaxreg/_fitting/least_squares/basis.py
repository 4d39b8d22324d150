"""The design matrix X row by row, with each row's influence and leverage.

a_i = (X'WX)^-1 w_i x_i,    h_i = x_i'a_i
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxreg._core.algebra import divide, dot, matmul, matvec, transposed, vecmat, with_ones
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.least_squares.columns import Columns
from jaxreg._fitting.least_squares.factorisation import Factorisation, OwnLines
from jaxreg._fitting.least_squares.solver import Coefficients
from jaxreg._fitting.moments.controls import Controls, centred_covariates
from jaxreg._fitting.moments.grouping import by_row, centred
from jaxreg._fitting.moments.moments import Moments


class Basis(NamedTuple):
    """The design matrix, with the common variables residualised on each group's own line.

    A row's weight and values are zero if the model does not use it.
    """

    group: Array
    weight: Array
    own: Array
    """The free covariates less their group's mean, (rows, r)."""
    common: Array | None
    """What is left of the variables with a common slope, as in `CommonSlopes`, (rows, m)."""
    cluster: Array | None
    columns: Columns | None = None
    """With absorbed factors, those of `common` after the ones, but with their levels' means in."""
    level: Array | None = None
    """Of the largest absorbed factor."""
    level_leverage: Array | None = None
    """The row's share of that level's weight."""
    left_out: Array | None = None
    """`common` about the level's mean in the other clusters, where a level may span clusters."""

    @property
    def used(self) -> Array:
        return self.weight > 0

    def residuals(self, y: Array, coefficients: Coefficients) -> Array:
        """Of an outcome that is centred in its groups. They keep any absorbed levels' effects."""
        if self.columns is not None and coefficients.common is not None:
            return y - self.columns.times(coefficients.common[1:])
        if self.common is not None and coefficients.common is not None:
            y -= matvec(self.common, coefficients.common)
        return y - dot(by_row(coefficients.own, self.group), self.own)


class GroupMeans(NamedTuple):
    """The groups' means of a design, about which its rows are centred, and which groups it uses."""

    moments: Moments
    controls: Controls | None
    groups: OwnLines


def centred_basis(rows: Rows, centring: GroupMeans) -> Basis:
    """With every variable less its group's mean."""
    moments, controls, groups = centring
    used, r = rows.used(len(groups.n_rows)) & by_row(groups.usable, rows.group), groups.n_free
    x = centred_covariates(rows, moments, used)
    common = [x[:, r:]] * (r < x.shape[1])
    if rows.controls is not None and controls is not None:
        common.append(centred(rows.controls, controls.moments, rows.group, used))
    return Basis(
        rows.group,
        rows.weights_of(used),
        x[:, :r],
        jnp.concatenate(common, -1) if common else None,
        None if rows.cluster is None else jnp.asarray(rows.cluster.codes),
    )


def basis_of(
    rows: Rows, moments: Moments, controls: Controls | None, design: Factorisation
) -> Basis:
    """For a model without absorbed factors."""
    basis = centred_basis(rows, GroupMeans(moments, controls, design.groups))
    if basis.common is None or design.common is None or not design.groups.n_free:
        return basis
    through_x = vecmat(basis.own, by_row(design.common.loading.slope, basis.group))
    return basis._replace(common=basis.common + through_x)


def basis_map(design: Factorisation, coefficients: Coefficients, n_variables: int) -> Array:
    """Each group's matrix T, for which T u is a row's ones, `own`, `common` and residual.

    u is 1, and then the row's covariates, controls and outcome less its group's means.
    """
    groups, size = design.groups, 1 + n_variables
    own, rest = slice(1 + groups.n_free), slice(1 + groups.n_free, -1)
    identity = jnp.broadcast_to(
        jnp.eye(size, dtype=groups.weight.dtype), (len(groups.weight), size, size)
    )
    on_x, columns = identity[:, 1 : own.stop], [identity[:, own]]
    to_residual = identity[:, -1] - vecmat(coefficients.own, on_x)
    if design.common is not None and coefficients.common is not None:
        columns.append(identity[:, rest] + matmul(transposed(design.common.loading.slope), on_x))
        to_residual -= vecmat(coefficients.common, columns[1])
    return jnp.concatenate([*columns, to_residual[:, None]], 1)


class Influence(NamedTuple):
    """Each row's influence a_i, the change in the `Coefficients` for a unit change in its y."""

    on_own: Array | None
    """On its group's level and slopes, (rows, 1 + r). None with absorbed factors."""
    on_common: Array | None
    """(rows, m)"""
    leverage: Array
    fixes_line: Array
    """Whether it alone fixes part of its group's line."""

    @property
    def one_minus_leverage(self) -> Array:
        """1 - leverage, but NaN for a row that alone fixes part of its group's line.

        It is 1 for a row that alone fixes a control's slope or an absorbed level. Its residual is
        then zero, and says nothing of the groups.
        """
        one_minus_leverage = jnp.where(is_exactly_one(self.leverage), 1, 1 - self.leverage)
        return jnp.where(self.fixes_line, jnp.nan, one_minus_leverage)


def leverage_rounding(dtype: DTypeLike) -> float:
    """A row alone in a factor's first level has a leverage that is off by about n roundings."""
    return max(1024 * float(jnp.finfo(dtype).eps), 1e-10)


def is_exactly_one(leverage: Array) -> Array:
    return 1 - leverage < leverage_rounding(leverage.dtype)


def influence_of(basis: Basis, design: Factorisation) -> Influence:
    groups, weight = design.groups, basis.weight[:, None]
    on_level = by_row(divide(1.0, groups.weight), basis.group)
    on_slope = matvec(by_row(groups.inverse.matrix(), basis.group), basis.own)
    on_own = weight * jnp.concatenate([on_level[:, None], on_slope], -1)
    in_group = dot(on_own, with_ones(basis.own))
    if basis.common is None or design.common is None:
        return Influence(on_own, None, in_group, is_exactly_one(in_group))
    on_common = weight * matmul(basis.common, design.common.inverse.matrix())
    leverage = dot(on_common, basis.common)
    if basis.level_leverage is None:
        return Influence(on_own, on_common, in_group + leverage, is_exactly_one(in_group))
    # The first column is the ones, which the levels account for.
    leverage += basis.level_leverage - on_common[:, 0]
    return Influence(None, on_common, leverage, is_exactly_one(in_group))
