"""The warnings that the outcome does not suit its family."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxreg._core.text import label_text, number
from jaxreg._report.caution import Caution
from jaxreg._study.findings import Findings

IN_PROPORTION = "If its effects are in proportion to its size, compare percentages: use"


def cautions(findings: Findings) -> Iterator[Caution]:
    checks = findings.checks
    yield Caution("discrete_outcome", sorted(checks.two_values), partial(_two_values, findings))
    yield Caution("discrete_outcome", sorted(checks.successes), partial(_successes, findings))
    yield Caution("discrete_outcome", sorted(checks.counts), partial(_counts, findings))
    yield Caution("skewed_outcome", sorted(checks.long_tails), partial(_long_tail, findings))


def with_family(
    findings: Findings, dataset: int, seen: str, lead: str, family: str, **others: object
) -> str:
    """What was seen, and after `lead` the advice, if this outcome has a call in that family."""
    study, options = findings.study, findings.options
    outcome = dataset % len(study.roles.y)
    y = study.rows.y[outcome][study.rows.used(outcome)]
    if (family == "lognormal" and y.min() <= 0) or (family == "poisson" and y.min() < 0):
        return seen
    alone: dict[str, object] = {}
    if options.request.n_outcomes > 1:
        alone["y"] = study.roles.y[outcome]
    if options.request.n_outcomes > len(study.roles.y):  # Each has its own x.
        alone["x"] = study.roles.x[0]
    if family == "poisson" and (y != np.rint(y)).any():
        others["covariance"] = None
    advice = options.advise(**alone, family=family, **others)
    return f"{seen} {lead} {advice}." if advice else seen


def _two_values(findings: Findings, dataset: int) -> str:
    low, high = findings.checks.two_values[dataset]
    seen = (
        f"{findings.naming.outcome(dataset)} is only ever {number(low)} or {number(high)}, and "
        "straight lines in a probability can leave its range."
    )
    event = float(high) if low >= 0 and high <= 1 and (low, high) != (0, 1) else None
    return with_family(findings, dataset, seen, "Use", "binomial", event=event)


def _successes(findings: Findings, dataset: int) -> str:
    trials = findings.checks.successes[dataset]
    seen = (
        f"{findings.naming.outcome(dataset)} is a whole number that never exceeds "
        f"{label_text(trials)}. If it counts successes out of those, straight lines in it can "
        "mislead."
    )
    return with_family(findings, dataset, seen, "Use", "binomial", trials=trials)


def _counts(findings: Findings, dataset: int) -> str:
    seen = (
        f"{findings.naming.outcome(dataset)} looks like a count: it is whole, comes near 0 and has "
        "a long upper tail."
    )
    return with_family(findings, dataset, seen, "If it is one, compare its rates: use", "poisson")


def _long_tail(findings: Findings, dataset: int) -> str:
    seen = (
        f"{findings.naming.outcome(dataset)} is positive and strongly skewed, as are its "
        "residuals, so a few large values decide these results."
    )
    return with_family(findings, dataset, seen, IN_PROPORTION, "lognormal")
