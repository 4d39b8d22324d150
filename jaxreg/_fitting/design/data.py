"""TODO."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jax.typing import ArrayLike

from jaxreg._core import checks
from jaxreg._core.batching import Operand, Operands, batch_shape, operand, vectorize
from jaxreg._core.result import Result, static
from jaxreg._core.types import AnyArray, PyTree
from jaxreg._fitting.design.factors import (
    Absorb,
    Factor,
    LevelCounts,
    checked_absorbed,
    checked_clusters,
    checked_covariance,
    listed_factors,
)
from jaxreg._fitting.design.rows import rows_of
from jaxreg._fitting.design.spec import Spec

T = TypeVar("T")


MIN_SHARING = 8
"""Without controls or robust errors, fewer outcomes are read sooner with a design each."""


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
    """As in `FitState`, if x is a basis."""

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
