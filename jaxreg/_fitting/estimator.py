"""`Estimator`: what least squares, maximum likelihood and REML each give the rest of the package.

A fit is a `Solution` for the separate lines and one for the parallel ones. Each says what variance
its model assumes. For a sandwich, an estimator passes its X, weights and residuals to
`covariance/robust.py`. It describes itself in `design/traits.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.types import PyTree
from jaxreg._fitting.design.data import Data
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.moments.controls import Controls
from jaxreg._fitting.state import FitState


class RowDiagnostics(NamedTuple):
    """For each row, in the separate lines under the model's own variance. As R defines them."""

    fitted: Array
    residual: Array
    studentized: Array
    leverage: Array
    cooks_distance: Array
    working_residual: Array
    """On the scale of the lines."""
    working_weight: Array

    def only(self, has_line: Array) -> "RowDiagnostics":
        """With NaN in the other rows."""
        return RowDiagnostics._make(jnp.where(has_line, values, jnp.nan) for values in self)


class Sharing(NamedTuple):
    """How outcomes share the work on one design."""

    design: Callable[[Spec, Rows], tuple[Controls | None, PyTree]]
    """From rows without an outcome: any moments of the controls, and what is shared."""
    ways: tuple[Callable[[Spec, PyTree, Array], tuple[FitState, Array]], ...]
    """From that and y: a fit, and whether it holds. If not the next is tried, and at last `fit`."""
    seldom_fails: bool = True
    """Whether the last of those does."""


class Estimator(NamedTuple):
    """Each function is for one dataset."""

    fit: Callable[[Spec, Rows], FitState]
    diagnostics: Callable[[Spec, Rows], RowDiagnostics]
    sharing: Callable[[Data], Sharing | None] = lambda _: None
    fit_drawn: Callable[[Spec, Rows, Array], FitState] | None = None
    """The fit if each cluster is there so many times. It is None if sums can be added instead."""
