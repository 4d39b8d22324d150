"""A dataset's design: its model matrix, with the basis and the rows that it was made of."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core import steering
from jaxreg._core.algebra import matmul
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.linear.basis import Basis, centred_matrix, transform_for, with_spread
from jaxreg._fitting.linear.matrix import ModelMatrix
from jaxreg._fitting.linear.sums import DesignSums
from jaxreg._fitting.moments.layout import by_group
from jaxreg._fitting.moments.moments import Extent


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
