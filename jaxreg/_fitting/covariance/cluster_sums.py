"""Each cluster's sums: its information X_c'W_c X_c, and its score X_c'W_c e_c.

Only the scores depend on the outcome.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core.algebra import outer, with_ones
from jaxreg._fitting.design.factors import Factor
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.least_squares.basis import Basis, influence_of, is_exactly_one
from jaxreg._fitting.least_squares.columns import side_by_side
from jaxreg._fitting.least_squares.factorisation import Factorisation
from jaxreg._fitting.moments.summing import ByCode


class ClusterSums(NamedTuple):
    """One cluster's information X_c'W_c X_c, on the columns of a `Basis`."""

    rows: Array
    """In each group, less what absorbed levels take. A singleton does not count, (g,)."""
    own: Array | None
    """The products of each group's ones and x, (g, 1 + r, 1 + r). Where CR3 solves each group's
    line by itself, m further columns have those with the rest."""
    common: Array | None
    """(m, m)"""


class Scores(NamedTuple):
    """One cluster's score X_c'W_c e_c on the columns of a `Basis`, and its squared residuals."""

    own: Array
    """For each group's ones, x and residuals, (g, 1 + r + 1)."""
    common: Array | None


def _by_cluster(basis: Basis, values: Array, count: int, n_groups: int = 1) -> ByCode:
    """With `n_groups`, by each cluster's groups in turn."""
    assert basis.cluster is not None
    codes = basis.cluster if n_groups == 1 else basis.cluster * n_groups + basis.group
    return ByCode(jnp.where(basis.used, codes, -1).astype(jnp.int32), values, count * n_groups)


def _jackknifed(basis: Basis) -> Array:
    assert basis.common is not None
    return basis.common if basis.left_out is None else basis.left_out


def singletons(spec: Spec, basis: Basis, design: Factorisation) -> Array:
    """The rows that a level or a control of their own fits exactly. They carry no information."""
    if basis.level_leverage is not None:
        return is_exactly_one(basis.level_leverage)
    if not spec.n_controls:
        return jnp.zeros_like(basis.used)
    influence = influence_of(basis, design)
    return is_exactly_one(influence.leverage) & ~influence.fixes_line


def part_terms(
    spec: Spec, basis: Basis, is_singleton: Array, factor: Factor | None
) -> tuple[ByCode, ByCode | None]:
    """Summed, they are for `parts_from`. What goes to one cell goes in one scatter."""
    assert factor is not None
    count, rows, common = factor.count, basis.used.astype(basis.weight.dtype), basis.common
    if basis.level_leverage is not None:
        rows -= basis.level_leverage
    by_group, by_cluster = jnp.where(is_singleton, 0, rows)[:, None], None
    if spec.covariance == "CR3" or not spec.absorbs:
        every = own = with_ones(basis.own)
        if common is not None and spec.covariance == "CR3" and not spec.absorbs:
            every = jnp.concatenate([own, common], -1)
        products = lax.collapse(outer(basis.weight[:, None] * own, every), 1)
        by_group = jnp.concatenate([by_group, products], -1)
    if spec.covariance == "CR3" and common is not None:
        products = outer(basis.weight[:, None] * common, _jackknifed(basis))
        if basis.left_out is not None:  # The other rows are centred anew, and so sum to 0.
            is_ones = jnp.arange(common.shape[1]) == 0
            products = jnp.where(is_ones[:, None] == is_ones, products, 0)
        by_cluster = _by_cluster(basis, products, count)
    return _by_cluster(basis, by_group, count, spec.n_groups), by_cluster


def parts_from(spec: Spec, n_free: int, by_group: Array, common: Array | None) -> ClusterSums:
    by_group = by_group.reshape(-1, spec.n_groups, by_group.shape[-1])
    own = (
        by_group[..., 1:].reshape(*by_group.shape[:2], 1 + n_free, -1)
        if by_group.shape[2] > 1
        else None
    )
    return ClusterSums(by_group[..., 0], own, common)


def score_terms(spec: Spec, basis: Basis, residuals: Array, count: int) -> tuple:
    """Summed, they are for `scores_from`."""
    weighted, own = basis.weight * residuals, residuals[:, None]
    own = own if spec.absorbs else jnp.concatenate([with_ones(basis.own), own], -1)
    by_group = _by_cluster(basis, weighted[:, None] * own, count, spec.n_groups)
    cluster = _by_cluster(basis, weighted, count)
    if basis.columns is not None and not spec.levels_span_clusters:
        # A level's residuals sum to 0. So if it lies in one cluster, its means add nothing.
        return by_group, [cluster, *basis.columns.sums_by(weighted, cluster.codes, count)]
    if basis.common is None:
        return by_group, []
    return by_group, [cluster._replace(values=weighted[:, None] * _jackknifed(basis))]


def scores_from(spec: Spec, own: Array, common: list[Array]) -> Scores:
    own = own.reshape(-1, spec.n_groups, own.shape[-1])
    return Scores(own, side_by_side(common, len(own)) if common else None)
