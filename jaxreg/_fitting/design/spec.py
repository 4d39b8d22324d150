"""The model specification: the terms of E(y) = a_g + b_g'x + c'z, and its covariance.

Every dataset gets two variants of it: separate lines, and parallel ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import platforms
from jaxreg._core.dates import TimeKind
from jaxreg._core.text import listed, option
from jaxreg._core.types import Label, Numbers
from jaxreg._fitting.design import traits
from jaxreg._fitting.design.factors import CLUSTERED, Factor, may_span_clusters
from jaxreg._fitting.design.traits import Traits

_MOST_JACKKNIFE_VALUES = 2**28
_WITHOUT_GROUPS = {
    "common_slope": "Use ancova, for its slope in the model without the product.",
    "adjusted_means": "Use ancova for its slope.",
    "contrast": "Use difference or slope_difference.",
    "equal_variances": "The default errors allow for unequal variances.",
    "nested_models": "Use equal_lines and equal_slopes.",
}
"""The statistics that need groups, and what to do with a focal variable instead."""
_WITHOUT_INTERCEPT = {
    "adjusted_means": "Use ancova for the log hazard ratios.",
    "nested_models": "Use equal_lines, equal_slopes and equal_adjusted_means.",
    "predict": "Use difference or band for the log hazard ratios.",
}


class Spec(NamedTuple):
    """A model's numbers of groups, covariates and controls, and their kinds. It is static."""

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
    family: str = "gaussian"
    link: str = "identity"
    takes_fractions: bool = False
    """Whether a count need not be whole. A sandwich holds for any y that has the model's mean.

    Beside trials it must be whole even so, or a share would be divided by them a second time.
    """
    fits_nested: bool = True
    """Whether a generalised fit also fits Alvord's four models, for their deviances."""
    n_random: int = 0
    """Each cluster's random effects: none, an intercept, or that and a slope on the first x."""
    keeps_terms: bool = False
    """Whether the parallel model keeps the whole covariance of its slopes, to test its terms."""
    terms: tuple[int, ...] = ()
    """In a table, the term that each control belongs to. A factor's dummies are one."""

    @property
    def is_mixed(self) -> bool:
        return self.n_random > 0

    @property
    def traits(self) -> Traits:
        """Those of its estimator."""
        if self.family == "cox":
            return traits.PARTIAL_LIKELIHOOD
        if self.link == "identity":
            return traits.REML if self.is_mixed else traits.LEAST_SQUARES
        return traits.QUADRATURE if self.is_mixed else traits.MAXIMUM_LIKELIHOOD

    @property
    def fewest_residual_df(self) -> int:
        """None are needed where the family says what the variance is."""
        return 1 if self.traits.has_error_variance or self.covariance != "pooled" else 0

    @property
    def has_whole_df(self) -> bool:
        """Whether a t test's df are a whole number, and no more than the rows."""
        is_fractional = self.covariance in ("robust", "separate", "CR3")
        return self.traits.has_sums_of_squares and not is_fractional

    @property
    def has_ratios(self) -> bool:
        """Whether the exponential of a difference is a ratio: of odds, rates, hazards or means."""
        return self.link in ("logit", "log") or self.family == "lognormal"

    def require_least_squares(self, what: str, instead: str) -> None:
        if not self.traits.is_linear:
            raise ValueError(
                f"{what} cannot be used with {option('family', self.family)}. {instead}"
            )

    def require_fixed_effects(self, what: str, instead: str) -> None:
        if self.is_mixed:
            raise ValueError(f"{what} cannot be used with {option('random')}. {instead}")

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
        return self.multiple and not self.has_basis

    @property
    def has_one_x(self) -> bool:
        return self.has_basis or self.n_covariates == 1

    @property
    def has_basis(self) -> bool:
        """Whether the covariates are made from the user's columns, about `anchors`."""
        return self.is_curve or self.is_focal

    @property
    def n_variables(self) -> int:
        """How many of the user's columns the covariates are made from. They come first."""
        return 2 if self.is_focal else 1 if self.is_curve else self.n_covariates

    def offers(self, statistic: str) -> bool:
        """Whether the public function of this name has a meaning for this design."""
        return self._refusal(statistic) is None

    def require(self, statistic: str) -> None:
        if (refusal := self._refusal(statistic)) is not None:
            raise ValueError(refusal)

    def _refusal(self, statistic: str) -> str | None:
        match statistic:
            case _ if self.is_focal and statistic in _WITHOUT_GROUPS:
                instead = _WITHOUT_GROUPS[statistic]
                return f"{statistic} needs groups, and this fit has a focal variable. {instead}"
            case _ if not self.traits.has_intercept and statistic in _WITHOUT_INTERCEPT:
                instead = _WITHOUT_INTERCEPT[statistic]
                return f"{statistic} needs the lines' heights, and a Cox model has none. {instead}"
            case "equal_variances" if not self.traits.has_error_variance:
                return (
                    f"equal_variances has no meaning in a {self.family} model, whose means set the "
                    "variances."
                )
            case "relative_potency":
                return self._potency_refusal()
            case "slope_difference" if self.bends:
                return (
                    f"A {self.curve} has no one slope. Use equal_slopes to test that the curves "
                    "are parallel, and difference or band for the gap along x."
                )
            case "common_slope" if self.bends:
                return f"A {self.curve} has no one slope. Use predict for its height along x."
            case "crossing_point" if self.is_curve:
                return (
                    "crossing_point is for straight lines, and this fit has curves, which may "
                    "cross more than once. Use johnson_neyman: they may cross anywhere outside its "
                    "stretches."
                )
            case "crossing_point" if not self.has_one_x:
                return (
                    f"crossing_point needs one covariate, and this fit has {self.n_covariates}. "
                    "Use johnson_neyman."
                )
        return None

    def _potency_refusal(self) -> str | None:
        if self.is_focal or self.bends or self.n_covariates > 1:
            return (
                "A relative potency needs groups with straight lines in one dose or its log. Use "
                f"{option('curve', 'log', 'line')}, with other covariates in {option('adjust')}."
            )
        if self.absorbs:
            return f"A relative potency cannot absorb factors. Put them in {option('adjust')}."
        return None

    @property
    def is_sandwich(self) -> bool:
        return self.covariance == "robust" or self.covariance.startswith("HC")

    @property
    def is_clustered(self) -> bool:
        """Whether the errors allow for clusters, by a sandwich or by random effects."""
        return self.covariance in CLUSTERED or self.is_mixed

    @property
    def is_robust(self) -> bool:
        """Whether the errors hold whatever the rows' variances are."""
        return self.is_sandwich or self.covariance in CLUSTERED

    @property
    def has_group_variances(self) -> bool:
        """Whether it has the separate covariance, or may be moderated into that."""
        may_have = self.covariance == "robust" and self.offers("equal_variances")
        return may_have or self.covariance == "separate"

    @property
    def needs_residuals(self) -> bool:
        """Whether the rows are read again once the model is solved."""
        return self.is_robust or self.is_mixed or self.absorbs

    @property
    def rests_on_sums(self) -> bool:
        """Whether the groups' sums of squares and products are all that the model needs."""
        return not (self.needs_residuals or self.traits.searches)

    @property
    def is_plain(self) -> bool:
        """Whether the moments of x and y are all that the model needs."""
        return self.rests_on_sums and not self.n_controls

    @property
    def classical(self) -> "Spec":
        """The same model with the covariance that it assumes, and so with the same estimates."""
        return self._replace(covariance=self.traits.own_covariance)

    @property
    def has_classical_twin(self) -> bool:
        """Whether it is the default, for a design that the textbook's covariance allows for too."""
        return self.covariance == ("CR3" if self.is_mixed else "robust")

    @property
    def ordinary(self) -> "Spec":
        """The same without any random effects."""
        return self._replace(n_random=0).classical

    def values_a_row(self, absorbed: Sequence[Factor] = ()) -> int:
        """About how many the work on one row of the model matrix holds."""
        size = 1 + self.n_covariates + self.n_controls
        if not self.traits.is_linear and (self.is_mixed or not self.traits.has_intercept):
            n_columns = size + (self.n_groups - 1) * (1 + self.n_covariates)
            return n_columns * (8 if self.is_mixed else 2)
        if absorbed:
            n_dummies = sum(factor.count for factor in absorbed[1:])
            return 2 * (size + n_dummies + self.n_groups * (1 + self.n_covariates))
        return size * (self.n_groups if self.n_groups <= platforms.most_masked_groups() else size)

    def with_groups(self, n_labels: int) -> "Spec":
        """Once a table's groups are counted. One that is missing keeps its place."""
        return self if self.is_focal else self._replace(n_groups=max(n_labels, 2))

    def sources(self, variables: tuple[Label, ...]) -> tuple[Label, ...]:
        """What each covariate comes from, given the names of the user's columns."""
        if self.is_focal:
            return *variables, f"the product of {listed(variables)}"
        return variables * (self.n_covariates // len(variables))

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
