"""The parts of a report that are about crossed factors."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import has_numbers
from jaxreg._core.text import Number, label_text, listed, option, some_of
from jaxreg._core.types import Label
from jaxreg._report import wording
from jaxreg._report.caution import Caution
from jaxreg._report.document import Block, Table
from jaxreg._study.combined import Combined
from jaxreg._study.findings import Findings
from jaxreg._study.naming.scale import PLAIN
from jaxreg._study.terms import ASPECTS


def factors(findings: Findings, dataset: int, aspect: str) -> Iterator[str]:
    """Which of them matter, on the slope or on the level."""
    if findings.terms is None:
        return
    naming, y = findings.naming, findings.naming.level(dataset)
    subject = f"the {naming.slope} of {y} on {listed(naming.terms)}"
    if aspect == "level":
        subject = f"{y}, averaged over the rows' {listed(naming.covariates)},"
    pvalues = findings.terms.tests.pvalue[dataset, :, ASPECTS.index(aspect)]
    found = [
        (term, f"({wording.p_text(p)})", p) for term, p in zip(findings.terms.factors, pvalues)
    ]
    if said := list(verdicts(findings, found, subject)):
        yield " ".join(map(wording.capitalised, said))
    yield from main_effects(findings, dataset, aspect)


def main_effects(findings: Findings, dataset: int, aspect: str) -> Iterator[str]:
    """Which way each factor of two levels acts, where that is clear and no pair says it."""
    if (crossing := findings.study.crossing) is None:
        return
    naming = findings.naming
    subject, scale = naming.measure(dataset), naming.scale
    if aspect == "slope":
        subject, scale = "the slope", PLAIN
    for factor, by_aspect in findings.main_effects:
        effect = take(by_aspect.get(aspect), dataset)
        if effect is None or not effect.pvalue < findings.options.alpha:
            continue
        names = [crossing.word(factor, level) for level in (0, 1)]
        others = listed(name for i, name in enumerate(crossing.factors) if i != factor)
        claim = naming.claim_between(names, subject, float(effect.estimate), True, scale)
        evidence = wording.evidence_text(findings, effect, scale)
        yield f"Averaged over the levels of {others}, {claim} ({evidence})."


def verdicts(
    findings: Findings, tests: Sequence[tuple[tuple[Label, ...], str, Number]], subject: str
) -> Iterator[str]:
    """The factors that matter, those that are not shown to, and then the interactions.

    Each test is a term, its evidence in words, and its p-value.
    """
    found = [
        (term, text, bool(p < findings.options.alpha)) for term, text, p in tests if np.isfinite(p)
    ]
    for is_clear in (True, False):
        main = [
            f"by {label_text(t[0])} {p}"
            for t, p, clear in found
            if len(t) == 1 and clear == is_clear
        ]
        if main:
            if is_clear:
                yield f"{subject} differs {' and '.join(main)}."
            else:
                yield f"The data do not show that {subject} differs {' or '.join(main)}."
            subject = "it"
    for term, p, is_clear in (each for each in found if len(each[0]) > 1):
        claim = f"effect of {label_text(term[-1])} on {subject} depends on {_joint(term[:-1])} {p}."
        yield f"The {claim}" if is_clear else f"The data do not show that the {claim}"
        subject = "it"


def _joint(factors: tuple[Label, ...]) -> str:
    return f"the combination of {listed(factors)}" if len(factors) > 1 else listed(factors)


def _name(term: tuple[Label, ...]) -> str:
    return " x ".join(map(label_text, term))


def tests(findings: Findings, dataset: int) -> Iterator[Block]:
    terms, rows = findings.terms, []
    if terms is None:
        return
    for aspect, title in ((1, findings.naming.slope), (0, "level")):
        for position, term in enumerate(terms.factors):
            if has_numbers((test := take(terms.tests, (dataset, position, aspect))).status):
                rows.append([title, _name(term), *wording.test_cells(test)])
    if rows:
        yield Table(["on the", "term", "df", wording.statistic_name(findings), "p"], rows, 2)
        yield (
            "Each factor is averaged over the others' levels, with one weight for every cell. The "
            f"pairs compare the levels of {label_text(findings.study.roles.crossed[-1])}; for "
            f"another factor's, name that last in {option('group')}."
        )


def pvalues(combined: Combined) -> dict[str, np.ndarray]:
    """Each test's, over all the datasets of a digest."""
    if combined.first.terms is None:
        return {}
    every = combined.stacked(lambda findings: findings.terms and findings.terms.tests.pvalue)
    return {
        f"{_name(term)}, on the {aspect}": np.asarray(every)[:, position, place]
        for position, term in enumerate(combined.first.terms.factors)
        for place, aspect in enumerate(ASPECTS)
    }


def cautions(findings: Findings) -> Iterator[Caution]:
    if (crossing := findings.study.crossing) is None:
        return

    def message(dataset: int) -> str:
        present = {cell for cell, has in zip(crossing.cells, findings.has_errors[dataset]) if has}
        with_rows = {cell for cell, n in zip(crossing.cells, findings.fit.count[dataset]) if n}
        empty, thin = (
            [crossing.name(cell) for cell in crossing.all_cells if cell in cells]
            for cells in ({*crossing.all_cells} - with_rows, with_rows - present)
        )
        facts = [f"There are no rows for {some_of(empty)}."] if empty else []
        if thin:
            facts.append(f"There is no {findings.naming.line} with errors for {some_of(thin)}.")
        return (
            f"{' '.join(facts)} The factors are tested only on the contrasts that need no such "
            f"cell, and a term that has none is left out."
        )

    is_short = findings.has_errors.sum(1) < len(crossing.all_cells)
    yield Caution.where("empty_cell", is_short & findings.has_errors.any(1), message)
