"""A dataset's design: its model matrix X, and X'WX by group.

The columns of X are the variables v = (x, z) less their groups' means. A control that nearly
follows from the variables before it is replaced by what they leave of it.

    X = (1, T (v - centre_g))

X'WX has the square of the columns' condition number, so in float32 it cannot tell year and year
squared from an exact alias. T is found from such a product too, but need not be exact: X spans the
same model whatever it is, and X'WX is then summed from the rows again. That is Cholesky's QR
decomposition with a second pass (Fukaya and others 2014).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import loops, steering
from jaxreg._core.algebra import (
    diagonal,
    divide,
    dot,
    finite,
    invert,
    matmul,
    matvec,
    total,
    vecmat,
)
from jaxreg._core.types import PyTree
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec, Variant
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.moments.grouping import by_group, by_row
from jaxreg._fitting.moments.moments import (
    Controls,
    Extent,
    Moments,
    controls_in,
    extent_of,
    from_sums,
    without_last_covariate,
)
from jaxreg._fitting.moments.summing import map_in_blocks, sum_in_blocks
from jaxreg._fitting.moments.tolerances import Tolerances, rounding_error

_PRINTED_DIGITS = 1e-12
"""Of a control's spread. A file seldom holds more, nor does a value that was computed."""
_NEARLY_COLLINEAR = 32
"""A column is left as it is under this variance inflation factor. Where a cluster alone has a
level of a factor, the jackknife then holds that level's own effect fixed."""


class Basis(NamedTuple):
    """How the k - 1 columns of X after the ones are made of the variables."""

    centre: Array
    """(g, k - 1)"""
    origin: Array
    """The heaviest group's centre."""
    transform: Array
    """T. It is lower triangular, and leaves x as it is."""
    rounding: Array
    """The rounding that a typical value of each column has from the variables, (g, k - 1)."""
    spread: Array
    """The root mean square about the origin of what went into each column, (k - 1,)."""

    @staticmethod
    def untransformed(centre: Array, origin: Array, rounding: Array, spread: Array) -> "Basis":
        identity = jnp.eye(len(origin), dtype=centre.dtype)
        return Basis(centre, origin, identity, rounding, spread)

    @property
    def inverse_transform(self) -> Array:
        """By forward substitution."""
        transform, position = self.transform, jnp.arange(len(self.transform))

        def with_row(i: Array, inverse: Array) -> Array:
            row = lax.dynamic_index_in_dim(transform, i, keepdims=False)
            own = ((position == i) - vecmat(row, inverse)) / dot(row, position == i)
            return lax.dynamic_update_index_in_dim(inverse, own, i, 0)

        return loops.fori_loop(0, len(transform), with_row, jnp.zeros_like(transform))

    def columns_at(self, point: Array) -> Array:
        """A value of the variables, or one for each group, in each group's columns, (g, k - 1)."""
        return matmul(point - self.centre, self.transform.T)

    @property
    def offsets(self) -> Array:
        """The groups' centres, transformed and measured from the origin."""
        return -self.columns_at(self.origin)

    def with_transform(self, transform: Array) -> "Basis":
        """For one that has none yet."""
        return self._replace(
            transform=transform,
            rounding=matmul(self.rounding, jnp.abs(transform).T),
            spread=matvec(jnp.abs(transform), self.spread),
        )

    def only(self, variables: np.ndarray) -> "Basis":
        """With these variables, none of which may be transformed by the others."""
        return Basis(
            centre=self.centre[:, variables],
            origin=self.origin[variables],
            transform=self.transform[variables][:, variables],
            rounding=self.rounding[:, variables],
            spread=self.spread[variables],
        )


def bounded(values: Array) -> Array:
    """With infinities as finite numbers that are too large to square.

    They then spoil their own group's sums of squares, and not the others', where 0 multiplies them.
    """
    largest = float(jnp.finfo(values.dtype).max) ** 0.75
    return values.clip(-largest, largest)


def unless_infinite(sums: Array, centre: Array, squares: Array) -> Array:
    """A variable's sums about a centre, or NaN if it had a value that is too large to square."""
    return jnp.where(squares + centre**2 < jnp.finfo(sums.dtype).max, sums, jnp.nan)


def value_rounding(spec: Spec, centre: Array) -> Array:
    """A control is dropped silently, so only within the half unit that storing it can have cost."""
    n_roundings = np.where(np.arange(centre.shape[-1]) < spec.n_covariates, 2, 0.5)
    return (n_roundings * jnp.finfo(centre.dtype).eps).astype(centre.dtype) * jnp.abs(centre)


def centred_matrix(spec: Spec, design: Rows) -> tuple[ModelMatrix, Basis]:
    """X of the separate lines before any T, from rows without an outcome."""
    used = design.used(spec.n_groups)
    group = steering.computed_once(jnp.where(used, design.group, -1).astype(jnp.int32))
    weights, stored = design.weights_of(group >= 0), (design.columns, design.controls, group)
    width = spec.values_a_row()

    def uncentred(stored: PyTree) -> ModelMatrix:
        columns, controls, group = stored
        controls = [] if controls is None else [controls]
        values = jnp.column_stack([jnp.ones_like(columns[0]), *columns, *controls])
        values = jnp.where(group[:, None] < 0, 0, bounded(values))
        return ModelMatrix(values, group, spec.n_groups, 1 + spec.n_covariates)

    def centred(stored: PyTree) -> Array:
        block, shift = uncentred(stored), jnp.pad(centre, ((0, 0), (1, 0)))
        return jnp.where(block.group[:, None] < 0, 0, block.values - by_row(shift, block.group))

    totals = sum_in_blocks(
        lambda weights, stored: uncentred(stored).products(weights), weights, stored, width
    )
    centre = finite(totals[:, 1:] / totals[:, :1])
    origin = centre[jnp.argmax(totals[:, 0])]
    rounding = value_rounding(spec, centre)
    basis = Basis.untransformed(centre, origin, rounding, spread=jnp.zeros_like(origin))
    values = map_in_blocks(centred, stored, width)
    return ModelMatrix(values, group, spec.n_groups, 1 + spec.n_covariates), basis


def with_spread(basis: Basis, gram: Array) -> Basis:
    """From the centred columns' X'WX."""
    gram, eps = lax.stop_gradient(gram), float(jnp.finfo(gram.dtype).eps)
    weight = gram[:, 0, :1]
    within = divide(total(diagonal(gram)[:, 1:], 0), total(weight, 0))
    between = divide(total(weight * (basis.centre - basis.origin) ** 2, 0), total(weight, 0))
    rounding = basis.rounding + max(4 * eps, _PRINTED_DIGITS) * jnp.sqrt(within)
    return basis._replace(rounding=rounding, spread=jnp.sqrt(within + between))


def residualising(gram: Array, rounding: Array, n_rows: Array) -> Array:
    """Rows of T, from the columns' cross-products and each one's rounding, as a norm."""
    gram = jnp.where(jnp.isfinite(gram).all(), gram, 0)
    squares = diagonal(gram)
    rows, scale = invert(gram, jnp.sqrt(rounding_error(squares, n_rows) + rounding**2))
    is_distinct = (scale > 0) & (scale * squares < _NEARLY_COLLINEAR)
    return jnp.where(is_distinct[:, None], jnp.eye(len(gram), dtype=gram.dtype), rows)


def transform_for(spec: Spec, basis: Basis, gram: Array, n_rows: Array) -> Array:
    """T, from the centred columns' X'WX."""
    gram = lax.stop_gradient(gram)
    pooled, position = total(gram[:, 1:, 1:], 0), np.arange(len(basis.origin))
    if spec.is_focal:  # Parallel lines leave out the product, so no control may be made of it.
        is_product = position == spec.n_covariates - 1
        pooled = jnp.where(is_product | is_product[:, None], 0, pooled)
    rounding = jnp.sqrt(total(gram[:, 0, :1] * basis.rounding**2, 0))
    is_covariate = position[:, None] < spec.n_covariates
    return jnp.where(is_covariate, basis.transform, residualising(pooled, rounding, n_rows))


class DesignSums(NamedTuple):
    """All that a factorisation needs of the rows. It does not depend on the outcome."""

    basis: Basis
    gram: Array
    """Each group's X'WX, (g, k, k)."""
    noise: Array
    """A bound on the rounding error in its diagonal, (g, k)."""
    moments: Moments
    """Of the covariates."""

    @staticmethod
    def of(basis: Basis, gram: Array, count: Array, extent: Extent) -> "DesignSums":
        r, noise = extent.low.shape[-1], rounding_error(diagonal(gram), count)
        own = gram[:, : 1 + r, : 1 + r]
        moments = _moments(own, basis.centre[:, :r], count, extent)
        return DesignSums(basis, gram, noise, moments)

    @property
    def weight(self) -> Array:
        return self.gram[:, 0, 0]

    @property
    def means(self) -> Array:
        """Of the columns after the ones, (g, k - 1)."""
        return divide(self.gram[:, 0, 1:], self.weight[:, None])

    @property
    def tolerances(self) -> Tolerances:
        """(g, k)"""
        stored = self.weight[:, None] * jnp.pad(self.basis.rounding / 2, ((0, 0), (1, 0))) ** 2
        return Tolerances.of(self.noise, stored)

    def mean(self, usable: Array) -> Array:
        """The usable groups' mean of the transformed variables, measured from the origin."""
        weight = jnp.where(usable, self.weight, 0)[:, None]
        terms = jnp.where(usable[:, None], weight * (self.basis.offsets + self.means), 0)
        return divide(total(terms, 0), total(weight, 0))

    def grand_mean(self, usable: Array) -> Array:
        """The same as a point in each group's columns, (g, k - 1)."""
        return self.mean(usable) - self.basis.offsets

    def for_model(self, variant: Variant) -> "DesignSums":
        """Without any covariate that the model leaves out."""
        if not variant.drops_product:
            return self
        columns = variant.columns
        return DesignSums(
            basis=self.basis.only(columns[1:] - 1),
            gram=self.gram[:, columns][..., columns],
            noise=self.noise[:, columns],
            moments=without_last_covariate(self.moments),
        )

    def controls(self, spec: Spec) -> Controls | None:
        """Their moments, in the user's own variables."""
        if not spec.n_controls:
            return None
        back = jnp.pad(self.basis.inverse_transform, (1, 0)).at[0, 0].set(1)
        gram = matmul(matmul(back, jnp.where(jnp.isfinite(self.gram), self.gram, 0)), back.T)
        is_infinite = ~jnp.isfinite(self.gram) & np.eye(len(back), dtype=bool)
        gram = jnp.where(is_infinite, jnp.inf, gram)
        design = _moments(gram, self.basis.centre, self.moments.count, extent_of(self.moments))
        return controls_in(design, spec.n_covariates)


def _moments(gram: Array, centre: Array, count: Array, extent: Extent) -> Moments:
    """From the products of the ones and some variables about this centre."""
    second = gram[:, 1:, 1:]
    first = unless_infinite(gram[:, 0, 1:], centre, diagonal(second))
    noise = rounding_error(diagonal(second), count)
    return from_sums(count, gram[:, 0, 0], centre, first, second, extent, noise)


def matrix_for(variant: Variant, matrix: ModelMatrix) -> ModelMatrix:
    """X of this model, from that of the separate lines."""
    values = matrix.values[:, variant.columns] if variant.drops_product else matrix.values
    return matrix._replace(values=values, n_own=1 + variant.n_free)


class Design(NamedTuple):
    """X of the separate lines. It does not depend on the outcome."""

    rows: Rows
    """Without an outcome."""
    matrix: ModelMatrix
    basis: Basis
    gram: Array
    """Each group's X'WX under the rows' own weights."""

    @staticmethod
    def of(spec: Spec, rows: Rows) -> "Design":
        matrix, basis = centred_matrix(spec, rows)
        design = Design(rows, matrix, basis, matrix.gram(rows.weights_of(matrix.group >= 0)))
        if spec.n_controls or spec.absorbs:
            design = design._replace(basis=with_spread(basis, design.gram))
        # Absorbed factors are swept out before the controls are transformed.
        return design.conditioned(spec) if spec.n_controls and not spec.absorbs else design

    def conditioned(self, spec: Spec) -> "Design":
        """With T. Most designs need none, and are spared its two passes over the rows."""
        transform = transform_for(spec, self.basis, self.gram, (self.matrix.group >= 0).sum())

        def transformed() -> tuple[Array, Basis, Array]:
            with_ones = jnp.pad(transform, (1, 0)).at[0, 0].set(1)
            matrix = self.matrix._replace(values=matmul(self.matrix.values, with_ones.T))
            return matrix.values, self.basis.with_transform(transform), matrix.gram(self.weights)

        is_needed = (transform != self.basis.transform).any()
        unchanged = self.matrix.values, self.basis, self.gram
        values, basis, gram = steering.only_if(is_needed, transformed, unchanged)
        return Design(self.rows, self.matrix._replace(values=values), basis, gram)

    @property
    def weights(self) -> Array:
        """0 for a row that is not used."""
        return self.rows.weights_of(self.matrix.group >= 0)

    def sums(self, weights: Array | None = None) -> DesignSums:
        """Of the rows whose weights are positive. By default they are the rows' own."""
        gram = self.gram if weights is None else self.matrix.gram(weights)
        layout = by_group(self.matrix.group, self.matrix.n_groups)
        used = layout.member() & (True if weights is None else weights > 0)
        [count] = layout.sums([used.astype(jnp.int32)])
        _, low, high = layout.counts_and_ranges([], self.rows.columns, used)
        is_invalid = jnp.full(len(gram), self.rows.invalid(len(gram)).any())
        extent = Extent(jnp.stack(low, -1), jnp.stack(high, -1), is_invalid)
        return DesignSums.of(self.basis, gram, count.astype(jnp.int32), extent)

    def shared(self) -> "Design":
        """For many outcomes or weights."""
        return self._replace(matrix=self.matrix._replace(is_shared=True))

    def as_one_group(self, spec: Spec) -> "Design":
        """The design of a single line through all the groups' rows."""
        design = Design.of(spec._replace(n_groups=1), self.rows.as_one_group(spec.n_groups))
        return design.shared() if self.matrix.is_shared else design
