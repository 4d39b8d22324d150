"""One dataset's two linear models, as every test, effect and region sees them.

separate lines:  E(y) = a_g + b_g'x + c'z    (Alvord's model A)
parallel lines:  E(y) = a_g + b'x + c'z      (his model C, that of ANCOVA)
"""

from collections.abc import Callable
from functools import cache, cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.status import Status, first_status
from jaxreg._fitting.design.curves import Curve
from jaxreg._fitting.design.focal import compared_lines, shown_lines
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.estimates import Estimates


class Model:
    """The `Estimates` of both models, with the design that says what their x means.

    Args:
        spec: The design.
        count: Each group's rows.
        lines: The estimates of the separate lines.
        parallel: Gives those of the parallel lines, so that they are traced only if needed.
        anchors: A curve's knots, or the centre of a focal variable's product.
    """

    def __init__(
        self,
        spec: Spec,
        count: Array,
        lines: Estimates,
        parallel: Callable[[], Estimates],
        anchors: Array | None = None,
    ) -> None:
        self.spec, self.count, self.curve = spec.compared, count, Curve.of(spec, anchors)
        self._anchors, self._parallel = anchors, parallel
        self.as_fitted = lines
        """It differs from `lines` only for a focal variable."""
        self.lines = compared_lines(spec, lines, anchors)
        self.fitted_status = lines.estimability.of_all_lines(count)
        self.status = self.lines.estimability.of_all_gaps(self.fitted_status)
        self.slopes_status = self.lines.estimability.of_all_gaps(self.fitted_status, of_slopes=True)
        self.gaps = cache(self.lines.gaps)
        """Those of these pairs of the separate lines, traced once for all the statistics."""

    @cached_property
    def parallel(self) -> Estimates:
        """One slope for all groups, even those that have no line of their own.

        Do not first ask for it inside a loop's body.
        """
        return compared_lines(self.spec, self._parallel(), self._anchors)

    @property
    def parallel_status(self) -> Array:
        estimability = self.parallel.estimability
        return estimability.of_all_gaps(estimability.of_all_lines(self.count))

    @property
    def anova(self) -> "Model | None":
        """The same model with F tests that are ratios of sums of squares, if it has such sums."""
        return None

    @property
    def dtype(self) -> np.dtype:
        return self.lines.level.dtype

    @property
    def curve_range(self) -> Array:
        """The least and the greatest x over which a curve is compared."""
        assert self.curve is not None
        return self.curve.ends

    def own_lines(self, focal_values: Array | None = None) -> Estimates:
        """For their heights. Those of a focal variable are at 0 and 1, unless others are given."""
        return shown_lines(self.spec, self.as_fitted, self._anchors, focal_values)

    def covariates_at(self, x: Array) -> Array:
        """For a user's point, (r,) or for a curve (1,)."""
        return x if self.curve is None else self.curve.basis(x)[0]

    def status_at(self, covariates: Array) -> Array:
        lacks_log = self.spec.curve == "log" and covariates[0] == -jnp.inf
        is_infinite = ~jnp.isfinite(covariates).all()
        return first_status((lacks_log, Status.NOT_POSITIVE), (is_infinite, Status.NON_FINITE))

    def point_of(self, covariates: Array) -> Array:
        """The user's x. Off a curve that bends, as at the mean of its basis, there is none."""
        if self.spec.bends:
            return jnp.full_like(covariates[0], jnp.nan)
        return self.spec.outward(covariates if self.curve is None else self.curve.x_of(covariates))

    @property
    def zero(self) -> Array:
        """The covariates at which intercepts are taken."""
        zeros = jnp.zeros(self.spec.n_covariates, self.dtype)
        return self.covariates_at(zeros[:1]) if self.spec.bends else zeros
