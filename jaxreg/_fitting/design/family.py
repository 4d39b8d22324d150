"""The family of a model, its link g in g(E y) = a_g + b_g'x + c'z, and its random effects."""

from typing import get_args

from jaxreg._core import checks
from jaxreg._core.choices import Random
from jaxreg._core.text import option
from jaxreg._fitting.design.spec import Spec

LINKS = {
    "gaussian": ("identity",),
    "lognormal": ("identity",),
    "binomial": ("logit", "probit"),
    "poisson": ("log",),
    "negative_binomial": ("log",),
    "cox": ("log",),
}
"""Each family's own is first. A lognormal model is a Gaussian one of log y."""
_FAMILIES_WITH = {
    "trials": ("binomial",),
    "exposure": ("poisson", "negative_binomial"),
    "observed": ("cox",),
}


def with_family(spec: Spec, family: str, link: str | None, **is_given: bool) -> Spec:
    """`is_given` says which there are of trials, exposure, observed, weights and absorb."""
    links = LINKS[checks.option("family", family, LINKS)]
    if link is not None and link not in links:
        raise ValueError(
            f"{option('family', family)} takes {option('link', *links)}, and not {link!r}. Leave "
            "it out for the family's own."
        )
    for name, families in _FAMILIES_WITH.items():
        if is_given[name] and family not in families:
            raise ValueError(f"{option(name)} needs {option('family', *families)}.")
    if family == "cox" and not is_given["observed"]:
        raise ValueError(
            f"{option('family', family)} needs {option('observed')}: 1 where y is the time of an "
            "event, and 0 where it is censored."
        )
    spec = spec._replace(family=family, link=link or links[0])
    is_yes_no = family in ("binomial", "cox") and not (is_given["trials"] or is_given["weights"])
    if is_yes_no and spec.covariance == "robust":  # Given its mean, a 0/1 y has no other variance.
        spec = spec.classical
    has_sandwich = not spec.traits.has_error_variance and spec.covariance != "pooled"
    spec = spec._replace(takes_fractions=has_sandwich and not is_given["trials"])
    if spec.covariance == "separate":
        spec.require_least_squares(
            option("covariance", "separate"),
            "The mean sets the variance there. Leave it out.",
        )
    if is_given["absorb"]:
        refuse_absorbing(spec, option("absorb"))
    return spec


def refuse_absorbing(spec: Spec, what: str) -> None:
    if not spec.traits.can_absorb:
        spec.require_least_squares(
            what,
            "An effect for each of many small levels would bias the slopes. Put a factor of a few "
            f"large levels in {option('adjust')}, and name subjects as {option('cluster')}.",
        )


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
