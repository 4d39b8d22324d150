"""The rows of a dataset, and the checks that turn a user's arrays into them."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxreg._core import checks
from jaxreg._core.batching import Operand, Operands, batch_shape, operand, vectorize
from jaxreg._core.dates import TimeKind
from jaxreg._core.result import Result, static
from jaxreg._core.text import option
from jaxreg._core.types import AnyArray, Numbers, PyTree
from jaxreg._fitting.factors import (
    CLUSTERED,
    Absorb,
    Factor,
    LevelCounts,
    checked_absorbed,
    checked_clusters,
    checked_covariance,
    listed_factors,
    may_span_clusters,
    paired,
)

T = TypeVar("T")
MIN_SHARING = 8
"""Without controls or robust errors, fewer outcomes are read sooner with a design each."""
_MOST_JACKKNIFE_VALUES = 2**28


class Spec(NamedTuple):
    """The model's structure, which is fixed while tracing."""

    n_groups: int
    n_covariates: int
    multiple: bool
    """Whether the user's x has an axis of covariates."""
    covariance: str
    n_controls: int = 0
    absorbs: bool = False
    levels_span_clusters: bool = False
    """Whether the largest absorbed factor's levels may span clusters."""
    times: frozenset[TimeKind] = frozenset()
    """What x was given as, if not as plain numbers. Only then may a value of x be so."""
    curve: str = "line"
    """For any other, the covariates are the basis of that curve in the user's one x."""
    is_focal: bool = False
    """If so there is one group, with the covariates x, the focal variable and their product."""

    @property
    def with_focal(self) -> "Spec":
        return self._replace(n_groups=1, n_covariates=3, multiple=True, is_focal=True)

    @property
    def compared(self) -> "Spec":
        """As the statistics see it. A unit of a focal variable is the gap between two lines."""
        return self._replace(n_groups=2, n_covariates=1, multiple=False) if self.is_focal else self

    @property
    def is_curve(self) -> bool:
        return self.curve != "line"

    @property
    def bends(self) -> bool:
        """Whether it is a curve with no one slope, as a line in log x has."""
        return self.is_curve and self.multiple

    @property
    def has_point_axis(self) -> bool:
        """Whether a user's value of x has an axis of covariates."""
        return self.multiple and not (self.is_curve or self.is_focal)

    @property
    def has_one_x(self) -> bool:
        return self.is_curve or self.is_focal or self.n_covariates == 1

    @property
    def is_sandwich(self) -> bool:
        return self.covariance.startswith("HC")

    @property
    def is_clustered(self) -> bool:
        return self.covariance in CLUSTERED

    @property
    def needs_residuals(self) -> bool:
        """Whether the rows are read again once the model is solved."""
        return self.is_sandwich or self.is_clustered or self.absorbs

    @property
    def is_plain(self) -> bool:
        """Whether the moments of x and y are all that the model needs."""
        return not (self.n_controls or self.needs_residuals)

    @property
    def classical(self) -> "Spec":
        return self._replace(covariance="pooled")

    def with_levels(self, absorbed: Sequence[Factor], clusters: Factor) -> "Spec":
        """Once it is known how absorbed factors, of which the largest is first, meet clusters."""
        spans = may_span_clusters(absorbed[0].codes, clusters.codes)
        size = 1 + self.n_groups * (1 + self.n_covariates) + self.n_controls
        size += sum(factor.count for factor in absorbed[1:])
        n_values = size * (clusters.count * size + spans * clusters.codes.shape[-1])
        if self.covariance == "CR3" and n_values > _MOST_JACKKNIFE_VALUES:
            raise ValueError(
                f"CR3 would hold {n_values * 8e-9:.0f} GB or more, to leave each cluster out of a "
                f"model of {size} columns. Use {option('covariance', 'CR1')}, or absorb fewer "
                "factors."
            )
        return self._replace(levels_span_clusters=spans)

    def inward(self, x: Array) -> Array:
        """A user's value of x, with an axis of covariates."""
        if not self.has_point_axis:
            return x[..., None]
        return jnp.broadcast_to(x, (*x.shape[:-1], self.n_covariates))

    def as_points(self, x: Numbers) -> Numbers:
        """The inverse of `inward`."""
        return x if self.has_point_axis else x[..., 0]

    def outward(self, x: Numbers) -> Numbers:
        """A value for each covariate, in the shape that the user expects."""
        return x if self.multiple else x[..., 0]


class Rows(NamedTuple):
    """One dataset, in arrays whose first axis is rows."""

    columns: tuple[Array, ...]
    """The covariates, and then the outcome unless this is a design."""
    group: Array
    weights: Array | None
    cluster: Factor | None = None
    controls: Array | None = None
    """(rows, c). Where one is missing, so is the first covariate."""
    absorbed: tuple[Factor, ...] = ()
    """The largest is first."""
    cells: Factor | None = None
    """Of its levels and the clusters, where CR3 needs them."""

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
        """A design with its outcome."""
        return self._replace(columns=(*self.columns, y))

    def with_cells(self, spec: Spec) -> "Rows":
        if not spec.levels_span_clusters or spec.covariance != "CR3" or self.cluster is None:
            return self
        return self._replace(cells=paired(self.absorbed[0], self.cluster))

    def only(self, keep: Array) -> "Rows":
        return self._replace(group=jnp.where(keep, self.group, -1))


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
    cluster: Factor | None = None
    absorbed: tuple[Factor, ...] = ()
    anchors: AnyArray | None = None
    """As in `Sums`, if x is a basis."""

    def operands(self) -> Operands:
        factors = {f"absorb[{i}]": factor for i, factor in enumerate(self.absorbed)}
        return {
            "x": operand(self.x, 1 + self.spec.multiple),
            "y": operand(self.y, 1),
            "group": operand(self.group, 1),
            "weights": operand(self.weights, 1),
            "adjust": operand(self.adjust, 2),
            "cluster": Operand(self.cluster, self.cluster.codes.shape[:-1] if self.cluster else ()),
            **{name: Operand(factor, factor.codes.shape[:-1]) for name, factor in factors.items()},
        }

    def design_operands(self) -> Operands:
        return self.operands() | {"y": operand(None)}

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
        if self.y.ndim == 1 or not self.y.size:
            return False
        n_designs = math.prod(batch_shape(self.design_operands()))
        return math.prod(self.shape) >= (MIN_SHARING if self.spec.is_plain else 2) * n_designs > 0


def rows_of(
    spec: Spec,
    is_real: Array | None,
    x: Array,
    y: Array | None,
    group: Array,
    weights: Array | None,
    adjust: Array | None,
    cluster: Factor | None,
    *absorbed: Factor,
    dtype: np.dtype | None = None,
) -> Rows:
    """One dataset's arrays in one float type. Rows that are not real become padding."""
    dtype = dtype or checks.float_type(x, y, weights, adjust)
    covariates = jnp.unstack(x, axis=-1) if spec.multiple else [x]
    columns = [column.astype(dtype) for column in (*covariates, y) if column is not None]
    if adjust is not None:
        adjust = adjust.astype(dtype)
        columns[0] = jnp.where(jnp.isnan(adjust).any(-1), jnp.nan, columns[0])
    group = as_codes(group, spec.n_groups)

    def coded(factor: Factor) -> Factor:
        """A row without a code is left out. One with a stray code is flagged, as by its group."""
        nonlocal group
        codes = as_codes(jnp.asarray(factor.codes), factor.count)
        group = jnp.where((codes >= factor.count) & (group >= 0), spec.n_groups, group)
        group = jnp.where(codes < 0, -1, group)
        return factor._replace(codes=codes)

    cluster, absorbed = cluster and coded(cluster), tuple(map(coded, absorbed))
    return Rows(
        tuple(columns),
        group if is_real is None else jnp.where(is_real, group, -1),
        None if weights is None else weights.astype(dtype),
        cluster,
        adjust,
        absorbed,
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
    absorb: Absorb = None,
    n_levels: LevelCounts = None,
    *,
    multiple: bool,
) -> Data:
    """Check the arguments that every function of rows shares."""
    factors = listed_factors(absorb)
    coded = {"group": group, "cluster": cluster, "absorb": factors}
    check_indexes(multiple, x=x, y=y, **coded, weights=weights, adjust=adjust)
    times = checks.times_in(x)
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
    absorbed = checked_absorbed(absorb, n_levels)
    shapes |= {f"absorb[{i}]": np.shape(codes) for i, codes in enumerate(factors)}
    checks.same_rows(**shapes)
    spec = Spec(
        checks.count("n_groups", n_groups, 2),
        x.shape[-1] if multiple else 1,
        bool(multiple),
        checked_covariance(covariance, clusters is not None),
        0 if adjust is None else adjust.shape[-1],
        bool(absorbed),
        times=times,
    )
    if clusters is not None and absorbed:
        spec = spec.with_levels(absorbed, clusters)
    return Data(x, y, group, weights, adjust if spec.n_controls else None, spec, clusters, absorbed)
