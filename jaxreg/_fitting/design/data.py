"""The data of a call: a user's checked arrays, with any number of datasets."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxreg._core import checks
from jaxreg._core.batching import Operand, Operands, batch_shape, operand, vectorize
from jaxreg._core.result import Result, static
from jaxreg._core.types import AnyArray, PyTree
from jaxreg._fitting.design.factors import (
    Factor,
)
from jaxreg._fitting.design.rows import rows_of
from jaxreg._fitting.design.spec import Spec

T = TypeVar("T")


MIN_SHARING = 8
"""Without controls or robust errors, fewer outcomes are read sooner with a design each."""


class Data(Result):
    """The arrays x, y, group, weights and controls. Their leading axes are datasets."""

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
    size: AnyArray | None = None
    """Each row's trials or exposure."""
    observed: AnyArray | None = None
    """Whether each time is that of an event."""

    def operands(self) -> Operands:
        factors = {f"absorb[{i}]": factor for i, factor in enumerate(self.absorbed)}
        return {
            "x": operand(self.x, 1 + self.spec.multiple),
            "y": operand(self.y, 1),
            "group": operand(self.group, 1),
            "weights": operand(self.weights, 1),
            "adjust": operand(self.adjust, 2),
            "trials" if self.spec.family == "binomial" else "exposure": operand(self.size, 1),
            "observed": operand(self.observed, 1),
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
        return checks.float_type(self.x, self.y, self.weights, self.adjust, self.size)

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
    def outcomes_per_design(self) -> float:
        if self.y.ndim == 1 or not self.y.size:
            return 0
        return math.prod(self.shape) / max(math.prod(batch_shape(self.design_operands())), 1)
