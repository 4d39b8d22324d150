"""The full and the restricted model that every dataset gets: separate lines, and parallel ones."""

from typing import NamedTuple

from jaxreg._fitting.design.spec import Spec


class Variant(NamedTuple):
    """One of those models, in which the first `n_free` covariates interact with the groups."""

    spec: Spec
    n_free: int
    """How many covariates have a slope in each group."""
    drops_product: bool = False
    """With a focal variable, lines are made parallel by leaving out its product with x."""


def variants_of(spec: Spec) -> tuple[Variant, Variant]:
    parallel = (
        Variant(spec._replace(n_covariates=2), 2, True) if spec.is_focal else Variant(spec, 0)
    )
    return Variant(spec, spec.n_covariates), parallel
