"""The random effects of a mixed model: `random`, and the designs that it allows."""

from typing import get_args

from jaxreg._core import checks
from jaxreg._core.choices import Random
from jaxreg._core.text import option
from jaxreg._fitting.design.spec import Spec

RANDOM = get_args(Random)
"""Each has the effects of those before it."""


def with_random(spec: Spec, random: str | None, n_x: int, absorb: bool) -> Spec:
    """`n_x` counts the user's covariates, and `absorb` says whether there are absorbed factors."""
    if random is None:
        return spec
    n_random = 1 + RANDOM.index(checks.option("random", random, RANDOM))
    if not spec.traits.is_linear:
        _check_family(spec, random)
    spec = spec._replace(n_random=n_random, takes_fractions=False)
    spec = spec.classical if spec.covariance == "pooled" else spec
    if absorb:
        refuse_second_factor(spec, option("absorb"))
    if random == "slope" and n_x > 1:
        raise ValueError(
            f"{option('random', 'slope')} takes one x. Put the others in {option('adjust')}, or "
            f"use {option('random', 'intercept')}."
        )
    return spec


def _check_family(spec: Spec, random: str) -> None:
    if spec.family == "cox":
        raise ValueError(
            f"{option('random')} cannot be used with {option('family', 'cox')}. Keep "
            f"{option('cluster')} without it, for clustered errors."
        )
    if spec.family == "negative_binomial":
        raise ValueError(
            f"{option('random')} cannot be used with {option('family', spec.family)}. Use "
            f"{option('family', 'poisson')} with {option('random', 'intercept')}, whose default "
            "errors allow for overdispersion."
        )
    if random == "slope":
        raise ValueError(
            f"{option('random', 'slope')} cannot be used with {option('family', spec.family)}. Use "
            f"{option('random', 'intercept')}, whose default errors allow for slopes that vary."
        )


def refuse_second_factor(spec: Spec, what: str) -> None:
    spec.require_fixed_effects(
        what,
        f"A mixed model has one grouping factor. Put another, such as the site, in "
        f"{option('adjust')}, or leave out {option('random')} and cluster on the larger one.",
    )
