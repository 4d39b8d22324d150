"""Fixed effects: the within transformation for the largest factor, and dummies for the others.

That needs no iteration, and by the Frisch-Waugh-Lovell theorem it is least squares with a dummy for
every level. A group's line can no longer be solved by itself, so X'WX is one block.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg._core import steering
from jaxreg._core.algebra import diagonal, divide, matmul, matvec, total
from jaxreg._fitting.design.factors import Factor, paired
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.variants import Variant
from jaxreg._fitting.least_squares.absorbed_matrix import AbsorbedMatrix
from jaxreg._fitting.linear.basis import residualising
from jaxreg._fitting.linear.factorisation import (
    Columns,
    Factorisation,
    Reported,
    columns_of,
    factorise_columns,
)
from jaxreg._fitting.linear.leverage import is_exactly_one
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.linear.sums import DesignSums
from jaxreg._fitting.moments.group_lines import GroupLines
from jaxreg._fitting.moments.grouping import at_codes
from jaxreg._fitting.moments.tolerances import Tolerances, rounding_error


class Absorbed(NamedTuple):
    """One model's matrix and factorisation."""

    matrix: AbsorbedMatrix
    design: Factorisation


def absorb(
    variant: Variant,
    rows: Rows,
    matrix: ModelMatrix,
    sums: DesignSums,
    groups: GroupLines,
    weights: Array,
) -> Absorbed:
    """From the model's X and sums without the factors. The weights are 0 in unusable groups."""
    is_used = weights > 0
    factors = tuple(f._replace(codes=jnp.where(is_used, f.codes, -1)) for f in rows.absorbed)
    values = jnp.where(is_used[:, None], matrix.values, 0)
    group = jnp.where(is_used, matrix.group, -1)
    spans_clusters = variant.spec.levels_span_clusters
    swept = AbsorbedMatrix(values, group, matrix.n_groups, matrix.n_own, factors, spans_clusters)
    by_level = swept.unswept_products(factors[0], weights)
    means = divide(by_level, by_level[:, :1]).at[:, 0].set(0)
    swept = swept._replace(means=means)
    columns = _columns(swept, columns_of(variant, sums, groups), sums, groups, total(by_level, 0))

    n_rows, n_given, gram = total(groups.n_rows), swept.n_given, swept.gram(weights)
    transform = identity = jnp.eye(swept.n_columns, dtype=weights.dtype)
    if n_given:  # As in `Design`, but of what the levels leave.
        residuals = residualising(lax.stop_gradient(gram[0]), columns.rounding, n_rows)
        transform = identity.at[-n_given:].set(residuals[-n_given:])
        swept = swept._replace(transform=transform[-n_given:])
        gram = steering.only_if((transform != identity).any(), partial(swept.gram, weights), gram)
    if spans_clusters and variant.spec.covariance == "CR3":
        assert rows.cluster is not None
        swept = _with_shifts(swept, weights, rows.cluster)

    rounding = matvec(jnp.abs(transform), columns.rounding)
    noise = rounding_error(diagonal(gram), n_rows[None])
    transformed = Columns(
        gram=gram,
        n_own=0,
        tolerances=Tolerances.of(noise, (rounding[None] / 2) ** 2),
        spread=matvec(jnp.abs(transform), columns.spread),
        to_reported=Reported(*(matmul(each, transform.T) for each in columns.to_reported)),
    )
    n_absorbed = jnp.maximum((by_level[:, 0] > 0).sum(dtype=jnp.int32) - 1, 0)
    return Absorbed(swept, factorise_columns(variant, sums, groups, transformed, n_absorbed))


class _Untransformed(NamedTuple):
    """As in `Columns`, with the root sum of squares of each column's rounding."""

    to_reported: Reported
    rounding: Array
    spread: Array


def _columns(
    matrix: AbsorbedMatrix, plain: Columns, sums: DesignSums, groups: GroupLines, totals: Array
) -> _Untransformed:
    """From the same of the model without the factors. `totals` are the columns' weighted sums."""
    n_groups, n_own, size = matrix.n_groups, matrix.n_own, matrix.n_columns
    each = jnp.eye(size, dtype=totals.dtype)
    of_lines = each[1 : 1 + n_groups * n_own].reshape(n_groups, n_own, size)
    of_given = each[size - matrix.n_given :]
    # This takes the coefficients to each group's b_g of that model.
    to_plain = jnp.concatenate([of_lines, jnp.tile(of_given, (n_groups, 1, 1))], 1)
    is_variable = total(total(to_plain, 0), 0) > 0
    average_effect = each[0] - jnp.where(is_variable, divide(totals, totals[0]), 0)
    to_lines = matmul(plain.to_reported.lines, to_plain.at[:, 0].add(average_effect))

    of_variables = matmul(jnp.append(1, sums.basis.spread)[None], to_plain)[:, 0].max(0)
    spread = jnp.where(is_variable, of_variables, 1)
    stored = groups.kept(sums.weight[:, None] * jnp.pad(sums.basis.rounding, ((0, 0), (1, 0))) ** 2)
    of_means = float(jnp.finfo(totals.dtype).eps) ** 1.5 * totals[0] * spread**2
    rounding = jnp.sqrt(total(matmul(stored[:, None], to_plain)[:, 0], 0) + of_means)
    _, to_common, to_controls = plain.to_reported
    to_reported = Reported(to_lines, matmul(to_common, of_given), matmul(to_controls, of_given))
    return _Untransformed(to_reported, lax.stop_gradient(rounding), spread)


def _with_shifts(matrix: AbsorbedMatrix, weights: Array, cluster: Factor) -> AbsorbedMatrix:
    """They make CR3 the exact jackknife: without a cluster, the levels have other means."""
    cells = paired(matrix.factors[0], cluster)
    sums = matrix.products_by(cells, matrix.level_shares(weights))[:, 0]
    share, is_ones = sums[:, :1], jnp.arange(sums.shape[1]) == 0
    shifts = jnp.where(is_ones | is_exactly_one(share), 0, divide(sums, 1 - share))
    return matrix._replace(cells=cells, shifts=shifts)


def nested_coefficients(absorbed: Absorbed, weights: Array, cluster: Factor) -> Array:
    """How many of the model's coefficients are for levels that nest in the clusters."""
    matrix, design = absorbed
    codes = jnp.where(weights > 0, cluster.codes, -1)

    def nests(factor: Factor) -> Array:
        home = jnp.full(factor.count, -1, codes.dtype).at[factor.codes].max(codes)
        return ((codes < 0) | (codes == at_codes(home, factor.codes))).all()

    n_singletons = is_exactly_one(matrix.level_shares(weights)).sum(dtype=jnp.int32)
    n_beyond_ones = total(design.groups.n_rows) - design.df - design.inverse.rank - n_singletons
    largest, *further = matrix.factors
    nested, start = nests(largest) * n_beyond_ones, 1 + matrix.n_groups * matrix.n_own
    for factor in further:
        is_kept = design.inverse.common.is_kept[start : start + factor.count]
        nested += nests(factor) * is_kept.sum(dtype=jnp.int32)
        start += factor.count
    return nested
