"""The rows of a dataset, and the checks that turn a user's arrays into them."""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxreg._core import checks
from jaxreg._core.batching import Operand, Operands, batch_shape, operand, vectorize
from jaxreg._core.result import Result, static
from jaxreg._core.types import AnyArray, PyTree
from jaxreg._fitting.cluster_codes import CLUSTERED, Clusters, checked_clusters, checked_covariance
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run_on_rows
from jaxreg._runtime.shortcuts import Reader

T = TypeVar("T")
Numbers = TypeVar("Numbers", Array, np.ndarray)
MIN_SHARING = 8


class Spec(NamedTuple):
    """The model's structure, which is fixed while tracing."""

    n_groups: int
    n_covariates: int
    multiple: bool
    """Whether the user's x has an axis of covariates."""
    covariance: str

    @property
    def is_sandwich(self) -> bool:
        return self.covariance.startswith("HC")

    @property
    def is_clustered(self) -> bool:
        return self.covariance in CLUSTERED

    @property
    def classical(self) -> "Spec":
        return self._replace(covariance="pooled")

    def inward(self, x: Array) -> Array:
        """A user's value of x, with an axis of covariates."""
        if not self.multiple:
            return x[..., None]
        return jnp.broadcast_to(x, (*x.shape[:-1], self.n_covariates))

    def outward(self, x: Numbers) -> Numbers:
        """A value for each covariate, in the shape that the user expects."""
        return x if self.multiple else x[..., 0]


class Rows(NamedTuple):
    """One dataset, in arrays of shape (rows,). The columns are covariates, controls, outcome."""

    columns: tuple[Array, ...]
    group: Array
    weights: Array | None
    cluster: Clusters | None = None

    def present(self) -> Array:
        """Rows without NaN whose weight is positive."""
        whole = functools.reduce(operator.and_, (~jnp.isnan(column) for column in self.columns))
        return whole if self.weights is None else whole & (self.weights > 0)

    def with_outcome(self, y: Array) -> "Rows":
        return self._replace(columns=(*self.columns[:-1], y))


ReadsRows = Callable[[Spec, Rows], PyTree]


class Data(Result):
    """A user's checked arrays, for any number of datasets."""

    x: AnyArray
    """(..., rows), or (..., rows, r) if `spec.multiple`."""
    y: AnyArray
    """(..., rows), as `group` and `weights` are."""
    group: AnyArray
    weights: AnyArray | None
    adjust: AnyArray | None
    """(..., rows, c)"""
    spec: Spec = static()
    cluster: Clusters | None = None

    def operands(self) -> Operands:
        return {
            "x": operand(self.x, 1 + self.spec.multiple),
            "y": operand(self.y, 1),
            "group": operand(self.group, 1),
            "weights": operand(self.weights, 1),
            "adjust": operand(self.adjust, 2),
            "cluster": Operand(self.cluster, self.cluster.codes.shape[:-1] if self.cluster else ()),
        }

    @property
    def shape(self) -> tuple[int, ...]:
        return batch_shape(self.operands())

    @property
    def dtype(self) -> np.dtype:
        return checks.float_type(self.x, self.y, self.weights, self.adjust)

    def map(
        self,
        function: Callable[..., T],
        mapper: Callable[..., T] = vectorize,
        **others: Operand,
    ) -> T:
        """Call `function(rows, *others)` on every dataset."""
        operands = self.operands()

        def on_rows(*arrays: PyTree) -> T:
            rows = rows_of(self.spec, None, *arrays[: len(operands)])
            return function(rows, *arrays[len(operands) :])

        return mapper(on_rows, **operands, **others)

    @property
    def shares_design(self) -> bool:
        """Whether enough outcomes share all else for reading that once to be worth its code."""
        n_designs = math.prod(batch_shape(self.operands() | {"y": operand(None)}))
        return (
            not self.cluster
            and self.y.size > 0
            and math.prod(self.shape) >= MIN_SHARING * n_designs > 0
        )

    def reader(self, general: ReadsRows, shortcut: ReadsRows | None = None) -> Reader:
        """For the engine, from functions of one dataset's spec and rows."""
        return Reader(
            bind(_read, general, self.spec), shortcut and bind(_read, shortcut, self.spec)
        )

    def run(self, reader: Reader, statistic: Callable[..., T], **others: Operand) -> T:
        """`statistic(what was read, *others)` for every dataset, on the engine's terms."""
        return run_on_rows(reader, statistic, self.operands(), **others)


def _read(reader: Callable[[Spec, Rows], T], spec: Spec, *arrays: PyTree) -> T:
    return reader(spec, rows_of(spec, *arrays))


def rows_of(
    spec: Spec,
    is_real: Array | None,
    x: Array,
    y: Array,
    group: Array,
    weights: Array | None,
    adjust: Array | None,
    cluster: Clusters | None,
) -> Rows:
    """One dataset's arrays in one float type. Rows that are not real become padding."""
    dtype = checks.float_type(x, y, weights, adjust)
    controls = () if adjust is None else jnp.unstack(adjust, axis=-1)
    columns = (*(jnp.unstack(x, axis=-1) if spec.multiple else [x]), *controls, y)
    group = as_codes(group, spec.n_groups)
    if cluster is not None:
        # A row without a cluster is left out. One with a stray code is flagged, as by its group.
        codes = as_codes(jnp.asarray(cluster.codes), cluster.count)
        group = jnp.where((codes >= cluster.count) & (group >= 0), spec.n_groups, group)
        group, cluster = jnp.where(codes < 0, -1, group), cluster._replace(codes=codes)
    return Rows(
        tuple(column.astype(dtype) for column in columns),
        group if is_real is None else jnp.where(is_real, group, -1),
        None if weights is None else weights.astype(dtype),
        cluster,
    )


def as_codes(codes: Array, count: int) -> Array:
    """As signed integers of a width that the program has. A code of `count` or more stays so."""
    if codes.dtype.itemsize < 4:
        return codes.astype(jnp.int32)
    if codes.dtype.kind == "i" and (codes.dtype.itemsize == 4 or jax.enable_x64.value):
        return codes
    with jax.enable_x64(True):
        return jnp.clip(codes, -(codes.dtype.kind == "i"), count).astype(jnp.int32)


def check_indexes(multiple: bool, **arguments: object) -> None:
    checks.same_index(arguments, ("adjust", "x") if multiple else ("adjust",))


def checked_data(
    x: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    n_groups: int,
    weights: ArrayLike | None,
    adjust: ArrayLike | None,
    covariance: str,
    cluster: ArrayLike | None = None,
    n_clusters: int | None = None,
    *,
    multiple: bool,
) -> Data:
    """Check the arguments that every function of rows shares."""
    check_indexes(multiple, x=x, y=y, group=group, weights=weights, adjust=adjust, cluster=cluster)
    x, y, group = checks.array("x", x), checks.array("y", y), checks.codes("group", group)
    if multiple and (x.ndim < 2 or x.shape[-1] == 0):
        raise ValueError(f"x must have shape (..., rows, covariates), got {x.shape}.")
    shapes = {"x[..., 0]": x.shape[:-1]} if multiple else {"x": x.shape}
    shapes |= {"y": y.shape, "group": group.shape}
    if weights is not None:
        weights = checks.array("weights", weights)
        shapes["weights"] = weights.shape
    if adjust is not None:
        adjust = checks.array("adjust", adjust)
        adjust = adjust[:, None] if adjust.ndim == 1 else adjust
        shapes["adjust[..., 0]"] = adjust.shape[:-1]
    if (clusters := checked_clusters(cluster, n_clusters)) is not None:
        shapes["cluster"] = clusters.codes.shape
    checks.same_rows(**shapes)
    spec = Spec(
        checks.count("n_groups", n_groups, 2),
        x.shape[-1] if multiple else 1,
        bool(multiple),
        checked_covariance(covariance, clusters is not None),
    )
    return Data(x, y, group, weights, adjust, spec, clusters)
