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
from jaxreg._report import crossed, potency, wording
from jaxreg._report.answer import adjusted_gap
from jaxreg._report.causes import Causes
from jaxreg._report.caution import Caution
from jaxreg._report.controls import held_at
from jaxreg._report.document import Block, Table, section
from jaxreg._study.findings import Findings

_MOST_CONTROLS_IN_A_SENTENCE = 3


def answer(findings: Findings, dataset: int, with_places: bool = True) -> Iterator[str]:
    naming, table = findings.naming, findings.ancova
    status = findings["equal_adjusted_means"].status[dataset]
    if not has_numbers(findings["ancova"].status[dataset]).any():
        yield f"There is no ANCOVA: {Causes(findings, dataset, is_parallel=True).of(status)}."
    else:
        tests = take(table.tests, dataset)
        found = [
            (term, f"({wording.test_text(take(tests, i))})", tests.pvalue[i])
            for i, term in enumerate(table.terms)
            if i >= table.n_common
        ]
        verdicts = list(crossed.verdicts(findings, found, naming.level(dataset)))
        if verdicts:
            first = verdicts[0].replace("The data", "the data", 1)
            controls = [*findings.study.roles.adjust, *findings.study.roles.absorb]
            named = controls if len(controls) <= _MOST_CONTROLS_IN_A_SENTENCE else ["the controls"]
            given = listed([*naming.terms, *named])
            yield " ".join([f"Adjusted for {given}, {first}", *verdicts[1:]])
        yield from crossed.main_effects(findings, dataset, "level")
        yield adjusted_gap(findings, dataset)
    if (p := findings["equal_slopes"].pvalue[dataset]) >= findings.options.alpha:
        yield f"The data do not show that the {naming.slope}s differ ({wording.p_text(p)})."
    elif np.isnan(p) and has_numbers(status):
        cause = Causes(findings, dataset).of(findings["equal_slopes"].status[dataset])
        yield f"That the {naming.line}s are all parallel could not be tested: {cause}."
    yield from potency.answer(findings, dataset)


def sections(findings: Findings, dataset: int) -> Iterator[Block]:
    yield from section("ANCOVA", _table(findings, dataset), "lines")
    yield from section("Adjusted means", _means(findings, dataset), "means")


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
    classical = take(table.classical_pvalue, dataset)
    if classical is not None:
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
    rows = [
        [name, f"{findings.fit.count[dataset, g]:,}", number(estimate[g])]
        + ([number(means.stderr[g], 3)] if has_errors else [])
        + [interval(low[g], high[g])]
        for g, name in enumerate(naming.groups)
    ]
    header = [naming.compared, "rows", "adjusted mean", *(["se"] if has_errors else [])]
    yield Table([*header, f"{confidence(findings.options.alpha)} interval"], rows)
    at = np.ravel(means.at[np.isfinite(means.estimate).argmax()])
    where = listed(f"{x} = {number(value)}" for x, value in zip(naming.covariates, at))
    where = f"averaged over the rows' {naming.covariates[0]}" if np.isnan(at[0]) else f"at {where}"
    kind = "geometric means" if findings.study.spec.family == "lognormal" else None
    what = f"{kind or naming.response(dataset)} " if naming.scale.units else ""
    has_rows = np.asarray(findings.fit.count[dataset] > 0)
    yield f"They are {what}{where}{held_at(findings, dataset, has_rows)}."


def cautions(findings: Findings) -> Iterator[Caution]:
    naming, test = findings.naming, findings["equal_slopes"]
    if not findings.options.is_parallel:
        return
    adjusted = findings.adjusted("equal_slopes")
    # One group without a line must not hide the others.
    if "slope_difference" in findings and np.isnan(adjusted).any():
        of_pairs = findings.adjusted("slope_difference").reshape(len(adjusted), -1)
        adjusted = np.where(np.isnan(adjusted), np.fmin.reduce(of_pairs, 1), adjusted)

    def message(dataset: int) -> str:
        p = test.pvalue[dataset]
        evidence = "in some pairs" if np.isnan(p) else f"({wording.p_text(p)})"
        return (
            f"The {naming.slope}s differ {evidence}, so the gap between the groups depends on "
            f"{listed(naming.covariates)}, and one adjusted difference can mislead. Leave out "
            f"{option('parallel')}, to see where they differ."
        )

    yield Caution.where("unequal_slopes", adjusted < findings.options.alpha, message)
