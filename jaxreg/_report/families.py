"""The warnings that the outcome does not suit its family."""

from collections.abc import Callable, Iterator
from functools import partial

from jaxreg._core.text import counted, label_text, number, option
from jaxreg._report import wording
from jaxreg._report.caution import Caution
from jaxreg._study.findings import Findings


def cautions(findings: Findings) -> Iterator[Caution]:
    checks, study = findings.checks, findings.study
    discrete = (
        (checks.two_values, _two_values),
        (checks.successes, _successes),
        (checks.counts, _counts),
    )
    for datasets, message in discrete:
        yield Caution("discrete_outcome", sorted(datasets), partial(_advice, message, findings))
    yield Caution("skewed_outcome", sorted(checks.long_tails), partial(_long_tail, findings))
    yield Caution("overdispersion", sorted(checks.dispersion), partial(_overdispersion, findings))
    yield Caution("undercoverage", sorted(checks.rough_theta), partial(_rough_theta, findings))
    is_classical = not study.spec.traits.has_error_variance and study.spec.covariance == "pooled"
    if is_classical and study.roles.weights is not None:
        yield Caution.where("sampling_weights", findings.is_compared, partial(_weights, findings))


def _advice(message: Callable[[Findings, int], str], findings: Findings, dataset: int) -> str:
    fixed = (
        f" That family has no mixed model, so keep {option('cluster')} without {option('random')}."
    )
    return message(findings, dataset) + fixed * findings.study.spec.is_mixed


def _two_values(findings: Findings, dataset: int) -> str:
    low, high = findings.checks.two_values[dataset]
    mend = option("family", "binomial")
    if low >= 0 and high <= 1 and (low, high) != (0, 1):
        mend += f" with {option('event', float(high))}"
    is_classical = findings.fit.covariance in ("pooled", "separate")
    advice = f" If you keep them, use {option('covariance', 'HC3')}."
    return (
        f"{findings.naming.outcome(dataset)} is only ever {number(low)} or {number(high)}, so use "
        f"{mend}. Straight lines in a probability can leave its range, and its variance changes "
        f"with its mean.{advice * is_classical}"
    )


def _successes(findings: Findings, dataset: int) -> str:
    trials = findings.checks.successes[dataset]
    return (
        f"{findings.naming.outcome(dataset)} is a whole number that never exceeds "
        f"{label_text(trials)}. If it counts successes out of those, straight lines in it can "
        f"mislead: use {option('family', 'binomial')} with {option('trials', trials)}."
    )


def _counts(findings: Findings, dataset: int) -> str:
    poisson = option("family", "poisson")
    if findings.fit.covariance in ("pooled", "separate"):
        poisson += f" with {option('covariance', 'HC3')}"
    return (
        f"{findings.naming.outcome(dataset)} looks like a count: it is whole, comes near 0 and has "
        f"a long upper tail. If it is one, compare its rates: use "
        f"{option('family', 'negative_binomial')}, or {poisson}."
    )


def _long_tail(findings: Findings, dataset: int) -> str:
    return (
        f"{findings.naming.outcome(dataset)} is positive and strongly skewed, as are its "
        "residuals, so a few large values decide these results. If its effects are in proportion "
        f"to its size, use {option('family', 'lognormal')}, which compares percentages."
    )


def _overdispersion(findings: Findings, dataset: int) -> str:
    (ratio, p), mend = findings.checks.dispersion[dataset], option("covariance", "HC3")
    if findings.study.spec.family == "poisson":
        mend += f", or {option('family', 'negative_binomial')}"
    mend = f"Use {mend}."
    if dataset in findings.checks.dependence:
        cluster = option("cluster", findings.checks.dependence[dataset].column)
        mend = f"{cluster} allows for this too. If the rows are independent, u{mend[1:]}"
    return (
        f"{findings.naming.outcome(dataset)} varies {number(ratio, 3)} times as much as "
        f"{findings.naming.scale.method} allows (overdispersion, {wording.p_text(p)}), so these "
        f"p-values are too small and the intervals too narrow. {mend}"
    )


def _rough_theta(findings: Findings, dataset: int) -> str:
    return (
        f"With {counted(findings.fit.count[dataset].sum(), 'row')} for these coefficients, theta "
        "is too rough to be taken as known, and tests reject too often. "
        f"{option('family', 'poisson')} with {option('covariance', 'HC3')} comes nearer."
    )


def _weights(findings: Findings, _: int) -> str:
    return (
        f"Each row counts as {label_text(findings.study.roles.weights)} identical observations. "
        "If those are sampling weights instead, these p-values can be far off: then use "
        f"{option('covariance', 'HC3')}, or {option('cluster')} for a sample of clusters."
    )
