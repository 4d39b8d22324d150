"""The residual and the wild bootstrap: y* = X b + e*, on a design that stays fixed.

With r_i = e_i / sqrt(1 - h_i), the residual scheme draws e* from the r of the same group, and the
wild one takes e*_i = +-r_i (Rademacher). The design is factorised once, and every resample is one
more outcome.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import divide
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.least_squares.fitting import fit_complete, shared_design
from jaxreg._fitting.least_squares.regression import RowFit
from jaxreg._fitting.moments.grouping import by_row, group_sums
from jaxreg._fitting.state import FitState
from jaxreg._resampling.draws import Strata


class FixedDesign:
    """The fitted values X b and the errors r of one design. Unused rows have the group -1."""

    def __init__(self, rows: Rows, state: FitState) -> None:
        self._spec, self._group = (spec := state.spec), rows.group
        _, self._design = shared_design(spec, rows.without_outcome())
        fitted = RowFit.of(spec, rows, spec.n_covariates)
        self.y = jnp.where(rows.group >= 0, rows.columns[-1], 0)
        self.weight, self.residual = fitted.weights, fitted.residuals
        self.fitted, self.leverage = self.y - self.residual, fitted.regression.leverage()
        # A residual is smaller than its error by the root of 1 - leverage.
        self.errors = self.residual / jnp.sqrt(self.leverage.room)

    def fit(self, y: Array) -> FitState:
        return fit_complete(self._spec, self._design, y)[0]

    def drawn(self, strata: Strata, key: Array) -> Callable[[Array], FitState]:
        """The residual scheme: errors are drawn within groups, in units of their weights."""
        root = jnp.sqrt(jnp.where(self.weight > 0, self.weight, 1))
        scaled = self.errors * root
        totals = group_sums(scaled, self._group, self._spec.n_groups)
        scaled -= by_row(divide(totals, strata.sizes.astype(totals.dtype)), self._group)

        def resampled(resample: Array) -> FitState:
            drawn = scaled.at[strata.draw(key, resample)].get(mode="clip")
            return self.fit(self.fitted + drawn / root)

        return resampled

    def flipped(self, coin_flips: Callable[[Array], Array]) -> Callable[[Array], FitState]:
        """The wild scheme: each error stays in its row, with the sign of its coin flip."""
        fitted, errors = self.fitted, self.errors
        return lambda b: self.fit(fitted + jnp.where(coin_flips(b), errors, -errors))

    def under_null(self, influence: Array) -> tuple[Array, Array, Array]:
        """Restricted least squares, for an estimate with this `influence` that is held 1 lower.

        This gives how much lower its fitted values are, the free fit's residuals, and what is added
        to those. The last two are divided by 1 - the restricted leverage, as for HC3.
        """
        per_weight = divide(influence, self.weight)
        shift = divide(per_weight, (influence * per_weight).sum())
        one_minus_leverage = 1 - self.leverage.value + influence * shift
        is_free = one_minus_leverage > 1024 * jnp.finfo(one_minus_leverage.dtype).eps
        residual, per_unit = (
            jnp.where(is_free, part / one_minus_leverage, 0) for part in (self.residual, shift)
        )
        return shift, residual, per_unit
