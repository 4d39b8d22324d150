"""The full and the restricted model that every dataset gets: separate lines, and parallel ones."""

from typing import NamedTuple

import numpy as np

from jaxreg._fitting.design.spec import Spec


class Variant(NamedTuple):
    """One of those models, in which the first `n_free` covariates interact with the groups."""

    spec: Spec
    n_free: int
    """How many covariates have a slope in each group."""
    drops_product: bool = False
    """With a focal variable, lines are made parallel by leaving out its product with x."""

    @property
    def columns(self) -> np.ndarray:
        """Which of the separate lines' columns (1, x, z) it has."""
        r = self.spec.n_covariates
        every = np.arange(1 + r + self.drops_product + self.spec.n_controls)
        return np.delete(every, 1 + r) if self.drops_product else every

    @property
    def n_common_slopes(self) -> int:
        """Those whose whole covariance it keeps: for parallel lines, x's and perhaps the terms'."""
        spec = self.spec
        return 0 if self.n_free else spec.n_covariates + spec.keeps_terms * spec.n_controls

    @property
    def is_separate(self) -> bool:
        return self.n_free > 0 and not self.drops_product

    @property
    def n_control_slopes(self) -> int:
        """Those whose variances it keeps. Only the separate lines report them."""
        return self.spec.n_controls if self.is_separate else 0

    @property
    def compares_spreads(self) -> bool:
        """Whether the test of equal variances reads its residuals."""
        return self.is_separate and self.spec.offers("equal_variances")


def variants_of(spec: Spec) -> tuple[Variant, Variant]:
    parallel = (
        Variant(spec._replace(n_covariates=2), 2, True) if spec.is_focal else Variant(spec, 0)
    )
    return Variant(spec, spec.n_covariates), parallel
