"""The parts of a report on equivalence, on a planned contrast and on one-sided tests."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import as_opening, confidence, counted, label_text, listed, number
from jaxreg._report import many, wording
from jaxreg._study.combined import Combined
from jaxreg._study.findings import Findings
from jaxreg._study.terms import ASPECTS


def _claim(findings: Findings, name: str) -> tuple[str, str]:
    """Its subject with a verb, and what that was to be shown to be."""
    low, high = findings.options.margins[name]
    title = findings.by_name[name].title
    if np.isinf(low):
        return f"the {title} was", f"below {number(high)}"
    if np.isinf(high):
        return f"the {title} was", f"above {number(low)}"
    if name == "slope_difference" and not findings.study.spec.is_focal:
        return "the lines were", "parallel"
    return f"the {title} was", "small"


def _margin_text(findings: Findings, name: str) -> str:
    low, high = map(number, findings.options.margins[name])
    units = "" if name == "response_distance" else findings.naming.in_units
    return f"the margin of {low} to {high}{units}"


def _equivalence(findings: Findings, dataset: int, name: str) -> str:
    """It must hold for every pair and covariate, so the weakest of them is told."""
    tests, naming = take(findings[f"{name}_equivalence"], dataset), findings.naming
    subject, quality = _claim(findings, name)
    weakest = np.unravel_index(np.argmax(tests.log_pvalue), tests.pvalue.shape)  # NaN is first.
    test, (pair, *covariate) = take(tests, weakest), map(int, weakest)
    if not has_numbers(test.status):
        return f"{as_opening(subject)} not shown to be {quality}: {Status(test.status).message}."
    whose = "the slope difference's" if quality == "parallel" else "its"
    if tests.pvalue.size > 1:
        on = "".join(f" on {naming.covariates[i]}" for i in covariate)
        whose = f"in the weakest case, {naming.contrast(pair)}{on}, the"
    is_shown = test.pvalue < findings.options.alpha
    return (
        f"{as_opening(subject)} {'' if is_shown else 'not '}shown to be {quality}: {whose} "
        f"{confidence(2 * findings.options.alpha)} interval of {number(test.low, 3)} to "
        f"{number(test.high, 3)} {'lies' if is_shown else 'does not lie'} within "
        f"{_margin_text(findings, name)} (two one-sided tests, {wording.p_text(test.pvalue)})."
    )


def _contrast_title(findings: Findings, aspect: str) -> str:
    if aspect == "slope":
        return "slopes"
    if findings.options.is_parallel:
        return "adjusted means"
    return f"heights, averaged over the rows' {listed(findings.naming.covariates)}"


def _aspects(findings: Findings) -> list[str]:
    return [aspect for aspect in ASPECTS if f"{aspect}_contrast" in findings]


def answer(findings: Findings, dataset: int) -> Iterator[str]:
    for name in findings.options.margins:
        yield _equivalence(findings, dataset, name)
    for aspect in _aspects(findings):
        effect = take(findings[f"{aspect}_contrast"], dataset)
        lead = f"For the {_contrast_title(findings, aspect)}, the planned contrast"
        if has_numbers(effect.status):
            size = f"{number(effect.estimate)}{findings.naming.in_units}"
            yield f"{lead} is {size} ({wording.evidence_text(findings, effect)})."
        else:
            yield f"{lead} has no estimate: {Status(effect.status).message}."


def counts(combined: Combined) -> Iterator[str]:
    """For a digest, by the adjusted p-values."""
    findings, alpha = combined.first, combined.options.alpha
    of_all = f"of the {counted(combined.n_datasets, many.unit_of(combined))}"
    for name in combined.options.margins:
        is_shown = combined.adjusted(f"{name}_equivalence") < alpha
        n_shown = is_shown.reshape(combined.n_datasets, -1).all(1).sum()
        subject, quality = _claim(findings, name)
        yield (
            f"After the adjustment, {subject} shown to be {quality} in {n_shown:,} {of_all}, by "
            f"two one-sided tests of {_margin_text(findings, name)}."
        )
    for aspect in _aspects(findings):
        n_clear = (combined.adjusted(f"{aspect}_contrast") < alpha).sum()
        title = _contrast_title(findings, aspect)
        yield f"For the {title}, the planned contrast is clear in {n_clear:,} {of_all}."


def method(combined: Combined) -> Iterator[str]:
    options = combined.options
    if options.alternative != "two-sided":
        yield (
            f"The differences were tested one-sidedly, for being {options.alternative} than zero, "
            "and all other tests and intervals are two-sided."
        )
    if options.margins:
        yield "Equivalence was judged by two one-sided tests (Schuirmann 1987)."
    if options.contrast:
        weights = (f"{number(w)} for {label_text(label)}" for label, w in options.contrast.items())
        yield f"The planned contrast had the weights {listed(weights)}."
