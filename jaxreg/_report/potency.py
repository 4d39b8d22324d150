"""The parts of a report on the relative potency and the ED50."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import has_numbers
from jaxreg._core.text import confidence, interval, number, option
from jaxreg._core.types import PyTree
from jaxreg._report import wording
from jaxreg._report.caution import Caution
from jaxreg._report.document import Block, Table, first_rows
from jaxreg._study.findings import Findings

_MOST_SENTENCES = 3


def _limits(effect: PyTree) -> str:
    return "unbounded" if np.isinf(effect.high) else interval(effect.low, effect.high)


def _sentence(findings: Findings, effect: PyTree, pair: int) -> str:
    (reference, other), x = findings.naming.pair(pair), findings.naming.covariates[0]
    within, is_ratio = findings.naming.within, findings.study.spec.curve == "log"
    estimate, limits = effect.estimate, np.array([effect.low, effect.high])
    if is_ratio:
        claim = (
            f"{x} is {number(estimate, 4)} times as potent {within(other)} as {within(reference)}"
        )
    else:
        limits, less = (limits, "less") if estimate >= 0 else (-limits[::-1], "more")
        claim = (
            f"the same response takes {number(abs(estimate), 4)} {less} {x} {within(other)} than "
            f"{within(reference)}"
        )
    if np.isinf(effect.high):
        return (
            f"If the lines are parallel, {claim}. But its limits are unbounded: the data do not "
            f"show that {x} has any effect, so they allow any potency."
        )
    low, high = (number(limit, 3) for limit in limits)
    level = confidence(findings.options.alpha)
    return f"If the lines are parallel, {claim} ({level} Fieller interval {low} to {high})."


def _known(findings: Findings, dataset: int) -> list[tuple[int, PyTree]]:
    """The pairs that have a potency, with it."""
    if "relative_potency" not in findings:
        return []
    effects = take(findings["relative_potency"], dataset)
    return [(p, take(effects, p)) for p in np.flatnonzero(has_numbers(effects.status)).tolist()]


def answer(findings: Findings, dataset: int) -> Iterator[str]:
    if len(known := _known(findings, dataset)) <= _MOST_SENTENCES:
        yield from (_sentence(findings, effect, pair) for pair, effect in known)


def tables(findings: Findings, dataset: int) -> Iterator[Block]:
    naming, heading = findings.naming, f"{confidence(findings.options.alpha)} interval"
    rows = [
        [*naming.pair(pair)[::-1], number(effect.estimate), _limits(effect)]
        for pair, effect in _known(findings, dataset)
    ]
    if not rows:
        return
    potency = "potency" if findings.study.spec.curve == "log" else f"less {naming.covariates[0]}"
    if len(rows) > _MOST_SENTENCES:  # Fewer are in the answer.
        yield from first_rows(Table(["of", "relative to", potency, heading], rows, 2), "pairs")
    if findings.median_doses is not None:
        doses = (take(findings.median_doses, (dataset, g)) for g in range(len(naming.groups)))
        rows = [[name, number(d.estimate), _limits(d)] for name, d in zip(naming.groups, doses)]
        yield Table([naming.compared, "ED50 (for a probability of 0.5)", heading], rows)
        if findings.study.roles.adjust:
            yield "The controls are at their means."


def cautions(findings: Findings) -> Iterator[Caution]:
    if "relative_potency" not in findings:
        return
    p, x = findings["equal_slopes"].pvalue, findings.naming.covariates[0]
    yield Caution.where(
        "unequal_slopes",
        p < findings.options.alpha,
        lambda dataset: (
            f"The slopes differ ({wording.p_text(p[dataset])}), and a relative potency needs "
            f"parallel lines. How much more {x} one group needs then depends on the response that "
            f"is aimed at. Report the gap at chosen values instead, with {option('at')}."
        ),
    )
