"""One dataset's observations, and which of them a model uses (complete-case analysis)."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import checks
from jaxreg._fitting.design.factors import Factor
from jaxreg._fitting.design.spec import Spec


class Rows(NamedTuple):
    """The observations (x_i, y_i, group_i, w_i, z_i) of one dataset, along a first axis of rows."""

    columns: tuple[Array, ...]
    """The covariates, and then the outcome unless this is a design."""
    group: Array
    weights: Array | None
    cluster: Factor | None = None
    controls: Array | None = None
    """(rows, c). Where one is missing, so is the first covariate."""
    absorbed: tuple[Factor, ...] = ()
    """The largest is first."""
    size: Array | None = None
    """The trials or the exposure. Where it is missing, so is the first covariate."""
    observed: Array | None = None
    """1 for an event and 0 if the time is censored. It is missing in the same way."""

    def present(self) -> Array:
        """Rows without NaN whose weight is positive."""
        whole = functools.reduce(operator.and_, (~jnp.isnan(column) for column in self.columns))
        return whole if self.weights is None else whole & (self.weights > 0)

    def used(self, n_groups: int) -> Array:
        return self.present() & (self.group >= 0) & (self.group < n_groups)

    def invalid(self, n_groups: int) -> Array:
        """Rows whose code is out of range, or whose weight is negative."""
        stray = self.group >= n_groups
        return stray if self.weights is None else stray | ((self.group >= 0) & (self.weights < 0))

    def weights_of(self, used: Array) -> Array:
        """0 for the other rows."""
        if self.weights is None:
            return used.astype(self.columns[0].dtype)
        return jnp.where(used, self.weights, 0)

    def with_outcome(self, y: Array) -> "Rows":
        return self._replace(columns=(*self.columns[:-1], y))

    def with_column(self, y: Array) -> "Rows":
        """A design with its outcome. No events in no trials, or in no time, are no observation."""
        y = y.astype(self.columns[0].dtype)
        if self.size is not None:
            y = jnp.where((self.size == 0) & (y == 0), jnp.nan, y)
        return self._replace(columns=(*self.columns, y))

    def without_outcome(self) -> "Rows":
        """With every row kept, so that it serves any outcome."""
        return self._replace(columns=self.columns[:-1])

    def design(self) -> "Rows":
        """Without the outcome, and without the rows that lack it."""
        *x, y = self.columns
        return self._replace(columns=(jnp.where(jnp.isnan(y), jnp.nan, x[0]), *x[1:]))

    def repeated(self, times: Array) -> "Rows":
        """Weighted as if each cluster were there so many times."""
        assert self.cluster is not None
        drawn = times[self.cluster.codes].astype(self.columns[0].dtype)
        return self._replace(weights=drawn if self.weights is None else drawn * self.weights)

    def as_one_group(self, n_groups: int) -> "Rows":
        return self._replace(group=jnp.where((self.group >= 0) & (self.group < n_groups), 0, -1))

    def only(self, keep: Array) -> "Rows":
        return self._replace(group=jnp.where(keep, self.group, -1))


def rows_of(
    spec: Spec,
    is_real: Array | None,
    x: Array,
    y: Array | None,
    group: Array,
    weights: Array | None,
    adjust: Array | None,
    size: Array | None,
    observed: Array | None,
    cluster: Factor | None,
    *absorbed: Factor,
    dtype: np.dtype | None = None,
) -> Rows:
    """One dataset's arrays in one float type. Rows that are not real become padding."""
    dtype = dtype or checks.float_type(x, y, weights, adjust, size)
    covariates = jnp.unstack(x, axis=-1) if spec.multiple else [x]
    columns = [column.astype(dtype) for column in covariates]
    if adjust is not None:
        adjust = adjust.astype(dtype)
        columns[0] = jnp.where(jnp.isnan(adjust).any(-1), jnp.nan, columns[0])
    if size is not None:
        size = size.astype(dtype)
        columns[0] = jnp.where(jnp.isnan(size), jnp.nan, columns[0])
    if observed is not None:
        observed = observed.astype(dtype)
        columns[0] = jnp.where(jnp.isnan(observed), jnp.nan, columns[0])
    group = as_codes(group, spec.n_groups)

    def coded(factor: Factor) -> Factor:
        """A row without a code is left out. One with a stray code is flagged, as by its group."""
        nonlocal group
        codes = as_codes(jnp.asarray(factor.codes), factor.count)
        group = jnp.where((codes >= factor.count) & (group >= 0), spec.n_groups, group)
        group = jnp.where(codes < 0, -1, group)
        return factor._replace(codes=codes)

    cluster, absorbed = cluster and coded(cluster), tuple(map(coded, absorbed))
    design = Rows(
        tuple(columns),
        group if is_real is None else jnp.where(is_real, group, -1),
        None if weights is None else weights.astype(dtype),
        cluster,
        adjust,
        absorbed,
        size,
        observed,
    )
    return design if y is None else design.with_column(y)


def as_codes(codes: Array, count: int) -> Array:
    """As signed integers of a width that the program has. A code of `count` or more stays so."""
    if codes.dtype.itemsize < 4:
        return codes.astype(jnp.int32)
    if codes.dtype.kind == "i" and (codes.dtype.itemsize == 4 or jax.enable_x64.value):
        return codes
    with jax.enable_x64(True):
        return jnp.clip(codes, -(codes.dtype.kind == "i"), count).astype(jnp.int32)
