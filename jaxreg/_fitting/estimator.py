"""`Estimator`: what each way of fitting gives the rest of the package.

A fit is a `Solution` for the separate lines and one for the parallel ones. Each says what variance
its model assumes. For a sandwich, an estimator passes its X, weights and residuals to
`covariance/robust.py`. It describes itself in `design/traits.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.status import Status
from jaxreg._core.types import PyTree
from jaxreg._fitting.design.data import Data
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.block_covariance import BlockCovariance, Signs
from jaxreg._fitting.estimates.gap import Estimate
from jaxreg._fitting.moments.moments import Controls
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


class Margins(NamedTuple):
    """Each group's margin, whose covariance is that of the lines' levels."""

    value: Array
    covariance: BlockCovariance
    sigma: Array

    def difference(self, signs: Signs, gap: Estimate) -> Estimate:
        """The sum of these groups' margins, on the df of their lines' average `gap`."""
        nowhere = jnp.zeros_like(self.covariance.blocks.cross[0])
        variance = self.covariance.of_lines(signs, lambda _: nowhere).total.level
        value = jnp.asarray(sum(sign * self.value[group] for sign, group in signs.items()))
        estimate = Estimate(value, variance, gap.df, gap.status, self.sigma)
        return estimate.failing(variance <= 0, Status.PERFECT_FIT)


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
    margins: Callable[[Any, Rows, bool], Margins] | None = None
    """From the `FittedModel`, its rows, and whether many have their design. None if they would
    be the lines' own heights, or if y has no mean."""
