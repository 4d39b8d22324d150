"""The warnings that the outcome does not suit its family."""

from collections.abc import Callable, Iterator
from functools import partial

from jaxreg._core.text import label_text, number, option
from jaxreg._report.caution import Caution
from jaxreg._study.findings import Findings


def cautions(findings: Findings) -> Iterator[Caution]:
    checks = findings.checks
    discrete = (
        (checks.two_values, _two_values),
        (checks.successes, _successes),
        (checks.counts, _counts),
    )
    for datasets, message in discrete:
        yield Caution("discrete_outcome", sorted(datasets), partial(_advice, message, findings))
    yield Caution("skewed_outcome", sorted(checks.long_tails), partial(_long_tail, findings))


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
    return (
        f"{findings.naming.outcome(dataset)} is only ever {number(low)} or {number(high)}, so use "
        f"{mend}. Straight lines in a probability can leave its range."
    )


def _successes(findings: Findings, dataset: int) -> str:
    trials = findings.checks.successes[dataset]
    return (
        f"{findings.naming.outcome(dataset)} is a whole number that never exceeds "
        f"{label_text(trials)}. If it counts successes out of those, straight lines in it can "
        f"mislead: use {option('family', 'binomial')} with {option('trials', trials)}."
    )


def _counts(findings: Findings, dataset: int) -> str:
    return (
        f"{findings.naming.outcome(dataset)} looks like a count: it is whole, comes near 0 and has "
        f"a long upper tail. If it is one, compare its rates: use "
        f"{option('family', 'poisson', 'negative_binomial')}."
    )


def _long_tail(findings: Findings, dataset: int) -> str:
    return (
        f"{findings.naming.outcome(dataset)} is positive and strongly skewed, as are its "
        "residuals, so a few large values decide these results. If its effects are in proportion "
        f"to its size, use {option('family', 'lognormal')}, which compares percentages."
    )
