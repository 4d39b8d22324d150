"""The parts of a report that lead with the classic ANCOVA."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import has_numbers
from jaxreg._core.text import (
    confidence,
    interval,
    label_text,
    listed,
    number,
    option,
    pvalue,
)
from jaxreg._report import crossed, gaps, wording
from jaxreg._report.causes import Causes
from jaxreg._report.caution import Caution
from jaxreg._report.controls import coefficients, held_at
from jaxreg._report.document import Block, Table, section
from jaxreg._report.lines import group_columns
from jaxreg._study.findings import Findings
from jaxreg._study.terms import classical_ancova_of

_MOST_CONTROLS_IN_A_SENTENCE = 3


def answer(findings: Findings, dataset: int) -> Iterator[str]:
    naming, status = findings.naming, findings["equal_adjusted_means"].status[dataset]
    if has_numbers(findings["ancova"].status[dataset]).any():
        yield from _verdicts(findings, dataset)
        yield from crossed.main_effects(findings, dataset, "level")
        effects, lead = (
            take(findings.leading("ancova"), dataset),
            f"At the same {listed(naming.covariates)}",
        )
        yield gaps.sentence(findings, dataset, "ancova", effects, lead)
        yield from _common_slopes(findings, dataset)
    else:
        yield f"There is no ANCOVA: {Causes(findings, dataset, is_parallel=True).of(status)}."
    test = take(findings["equal_slopes"], dataset)
    if test.pvalue >= findings.options.alpha:
        p = wording.p_text(test.pvalue)
        yield f"The data do not show that the {naming.slope}s differ ({p})."
    elif np.isnan(test.pvalue) and has_numbers(status):
        cause = Causes(findings, dataset).of(test.status)
        yield f"That the {naming.line}s are all parallel could not be tested: {cause}."


def _verdicts(findings: Findings, dataset: int) -> Iterator[str]:
    """The tests of the groups or factors. That of two groups is the test of their gap."""
    if findings.options.is_one_pair:
        return
    table, naming, roles = findings.ancova, findings.naming, findings.study.roles
    tests = [take(table.tests, (dataset, i)) for i in range(table.n_common, len(table.terms))]
    found = [
        (term, f"({wording.test_text(test)})", test.pvalue)
        for term, test in zip(table.terms[table.n_common :], tests)
    ]
    if verdicts := list(crossed.verdicts(findings, found, naming.level(dataset))):
        controls = [*roles.adjust, *roles.absorb]
        named = controls if len(controls) <= _MOST_CONTROLS_IN_A_SENTENCE else ["the controls"]
        first = verdicts[0].replace("The data", "the data", 1)
        yield " ".join([f"Adjusted for {listed([*naming.terms, *named])}, {first}", *verdicts[1:]])


def _common_slopes(findings: Findings, dataset: int) -> Iterator[str]:
    spec, naming = findings.study.spec, findings.naming
    if spec.bends:
        return
    for place, (x, term) in enumerate(zip(naming.covariates, naming.terms)):
        slope = take(findings.common_slopes, (dataset, place))
        if not has_numbers(slope.status):
            continue
        said = (
            f"The common slope of {naming.level(dataset)} on {term} is {number(slope.estimate)} "
            f"({wording.evidence_text(findings, slope)})."
        )
        if spec.curve == "log" and naming.scale.units == "logs":
            said += f" On these log-log axes it is the exponent of {x}."
        if spec.curve == "log" or naming.scale.ratio:
            unit, step = naming.step_of_x if spec.has_one_x else ("unit", 1)
            verb, size = naming.scale.change(step * slope.estimate)
            said += f" So {naming.measure(dataset)} {verb} by {size} for each {unit} of {x}."
        yield said


def sections(findings: Findings, dataset: int) -> Iterator[Block]:
    yield from section("ANCOVA", _table(findings, dataset), "lines")
    yield from section("Coefficients", _coefficients(findings, dataset))
    yield from section("Adjusted means", _means(findings, dataset), "means")


def _coefficients(findings: Findings, dataset: int) -> Iterator[Block]:
    """Those of a curve's basis would say nothing."""
    spec, common = findings.study.spec, take(findings.common_slopes, dataset)
    terms = [] if spec.bends else findings.naming.terms
    slopes, errors = (
        np.array(a[spec.n_covariates - len(terms) :]) for a in (common.estimate, common.stderr)
    )
    fit = take(findings.fit, dataset)
    if fit.adjust_slope is not None and findings.is_compared[dataset]:
        rests_on_lone_row = np.isfinite(fit.adjust_slope) & np.isnan(np.asarray(fit.adjust_stderr))
        errors[len(terms) :][rests_on_lone_row] = np.nan
    if np.isfinite(slopes).any():
        yield from coefficients(findings, dataset, terms, slopes, errors)


def _table(findings: Findings, dataset: int) -> Iterator[Block]:
    table = findings.ancova
    if np.isnan(df := table.residual_df[dataset]):
        return
    has_squares, rows = bool(np.isfinite(table.mean_square[dataset])), []
    names = [" x ".join(map(label_text, term)) for term in table.terms]
    names[: len(findings.naming.terms)] = findings.naming.terms
    for i, name in enumerate(names):
        test, squares = take(table.tests, (dataset, i)), table.sums_of_squares[dataset, i]
        own_df, *cells = wording.test_cells(test) if has_numbers(test.status) else ["-"] * 3
        if has_squares:
            cells[:0] = number(test.df_num), number(squares, 5), number(squares / test.df_num, 5)
        rows.append([name, *([] if has_squares else [own_df]), *cells])
    header = ["term", "df", wording.statistic_name(findings), "p"]
    classical = None
    if findings.study.spec.has_classical_twin:
        classical = np.asarray(classical_ancova_of(findings.study).tests.pvalue[dataset])
        header.append(wording.CLASSICAL)
        rows = [[*row, pvalue(p)] for row, p in zip(rows, classical)]
    if has_squares:
        header[2:2], variance = ["sum of squares", "mean square"], table.mean_square[dataset]
        rows.append(["residual", number(df), number(df * variance, 5), number(variance, 5), "", ""])
    yield Table(header, rows)
    if classical is not None:
        yield from wording.disagreement(findings, names, table.tests.pvalue[dataset], classical)
    if not has_numbers(table.tests.status[dataset]).all():
        yield "A term without a test follows from the others, or has too little data for one."


def _means(findings: Findings, dataset: int) -> Iterator[Block]:
    means, naming = take(findings.group_fits.adjusted_means, dataset), findings.naming
    if means is None or np.isnan(means.estimate).all():
        return
    estimate, low, high = map(naming.scale.mean, (means.estimate, means.low, means.high))
    has_errors = not naming.scale.units  # They would be on another scale than the means.
    header, rows = group_columns(findings, dataset)
    header += ["adjusted mean", "se"] if has_errors else ["adjusted mean"]
    for g, row in enumerate(rows):
        error = [number(means.stderr[g], 3)] if has_errors else []
        row += [number(estimate[g]), *error, interval(low[g], high[g])]
    yield Table([*header, f"{confidence(findings.options.alpha)} interval"], rows)
    at = np.ravel(means.at[np.isfinite(means.estimate).argmax()])
    where = listed(f"{x} = {number(value)}" for x, value in zip(naming.covariates, at))
    where = f"averaged over the rows' {naming.covariates[0]}" if np.isnan(at[0]) else f"at {where}"
    kind = "geometric means" if findings.study.spec.family == "lognormal" else None
    what = f"{kind or naming.response(dataset)} " if naming.scale.units else ""
    has_rows = np.asarray(findings.fit.count[dataset] > 0)
    if findings.study.spec.is_mixed and not findings.study.spec.traits.is_linear:
        what += f"for a median {label_text(findings.study.roles.cluster)}, "
    yield f"They are {what}{where}{held_at(findings, dataset, has_rows)}."


def cautions(findings: Findings) -> Iterator[Caution]:
    naming, test = findings.naming, findings["equal_slopes"]
    if not findings.options.is_parallel:
        return
    adjusted = findings.adjusted["equal_slopes"]
    # One group without a line must not hide the others.
    if "slope_difference" in findings and np.isnan(adjusted).any():
        of_pairs = findings.adjusted["slope_difference"].reshape(len(adjusted), -1)
        adjusted = np.where(np.isnan(adjusted), np.fmin.reduce(of_pairs, 1), adjusted)

    mend = f"Leave out {option('parallel')}"
    if findings.options.is_additive:
        mend = "Join x and the groups by * in the formula"

    def message(dataset: int) -> str:
        p = test.pvalue[dataset]
        evidence = "in some pairs" if np.isnan(p) else f"({wording.p_text(p)})"
        return (
            f"The {naming.slope}s differ {evidence}, so the gap between the groups depends on "
            f"{listed(naming.covariates)}, and one adjusted difference can mislead. {mend}, to "
            "see where they differ."
        )

    yield Caution.where("unequal_slopes", adjusted < findings.options.alpha, message)
