"""The digest of many subgroups or outcomes."""

from collections.abc import Iterator

import numpy as np

from jaxreg._across.multiplicity import METHODS
from jaxreg._core.batching import take
from jaxreg._core.status import has_numbers
from jaxreg._core.text import (
    confidence,
    counted,
    interval,
    listed,
    number,
    option,
    pvalue,
)
from jaxreg._report import assumptions, many, methods, mixed, overall, wording
from jaxreg._report.caution import Caution
from jaxreg._report.document import WARNINGS, Block, Heading, Table, section
from jaxreg._report.sections import sections_of
from jaxreg._study.findings import Findings
from jaxreg._study.naming.scale import exponential

_TOP, _MOST_ANSWERS = 8, 12
_MANY_OUTCOMES, _FEW_DF = 50, 30


def report(findings: Findings, warned: list[Caution]) -> Iterator[Block]:
    roles = findings.study.roles
    title = wording.model_text(findings, roles.y)
    if roles.by:
        subgroups = counted(len(findings.study.subgroups), "subgroup")
        title += f", in {subgroups} of {listed(roles.by)}"
    yield Heading(title)
    unit = many.unit_of(findings)
    pooled = [part for _, part in findings.parts] if overall.is_shown(findings) else []
    for part in pooled:
        yield from overall.answer(part)
    if roles.by and not findings.is_pooled and findings.study.n_datasets <= _MOST_ANSWERS:
        yield from _each_subgroup(findings)
    yield _counts(findings, unit)
    yield from _shrinking(findings)
    yield from mixed.summary(findings, unit)
    yield from section(WARNINGS, many.warnings(findings, warned, unit))
    if findings.is_compared.any() or has_numbers(findings["ancova"].status).any():
        about = f": {findings.naming.contrast(0)}" * findings.options.is_one_pair
        for part in pooled:
            on = f" on {part.naming.outcome(0)}" if roles.own_x else ""
            yield from section(f"Overall effects{on}{about}", overall.blocks(part))
        yield from many.rejections(findings)
        yield from _strongest(findings, unit)
        yield f"The table has a row for every {unit}, with all the estimates and regions."
        if findings.is_pooled and not pooled:
            yield "The table of overall effects pools them over the subgroups."
    yield from section("Checks", assumptions.limits_of_checks(findings))
    yield from section("Methods", [methods.paragraph(findings, many.rows_text(findings))])


def _shrinking(findings: Findings) -> Iterator[str]:
    study, df = findings.study, np.asarray(findings.fit.df)
    can_shrink = study.spec.has_group_variances or study.spec.covariance == "pooled"
    if (
        can_shrink
        and study.state.prior is None
        and study.spec.traits.has_error_variance
        and len(study.roles.y) >= _MANY_OUTCOMES
        and (df < _FEW_DF).sum() > (df >= _FEW_DF).sum()
    ):
        yield (
            f"Each variance rests on only {np.nanmedian(df):g} degrees of freedom. For outcomes of "
            f"one kind, as genes are, {option('shrink_variances', True)} borrows across them and "
            f"gains power."
        )


def _share(count: int, n: int, unit: str = "") -> str:
    """Such as "3 of the 8 subgroups" or "neither subgroup". Without a unit, "3" or "neither"."""
    if n == 2 and count != 1:
        word, noun = ("both", f"{unit}s") if count else ("neither", unit)
        return f"{word} {noun}" if unit else word
    some = f"{count:,}" if count else "none"
    return f"{some} of the {counted(n, unit)} compared" if unit else some


def _counts(findings: Findings, unit: str) -> str:
    """How many datasets show a difference by themselves."""
    alpha, n = findings.options.alpha, findings.is_compared.sum()
    if not n:
        return f"No {unit}'s {findings.naming.line}s could all be compared."
    naming = findings.naming
    slopes, gaps = (
        findings.adjusted(name) < alpha for name in ("equal_slopes", findings.options.gap_effect)
    )
    n_slopes, n_gaps = int(slopes.sum()), int(gaps.any(-1).sum())
    n_with_gap = int(np.isfinite(findings[findings.options.gap_effect].pvalue).any(-1).sum())
    text = (
        f"After the {METHODS[findings.options.correction]} adjustment {naming.counted_slopes} in "
        f"{_share(n_slopes, n, unit)}"
    )
    if not findings.has_only_slopes:
        of_same = n_with_gap == n
        share = _share(n_gaps, n) if of_same else _share(n_gaps, n_with_gap, unit)
        text += f", and {naming.counted_gap} is clear in {share}"
    text += "."
    test, what = findings.naming.leading_test(findings.has_only_slopes)
    p = findings[test].pvalue
    if np.isnan(p).all():
        return text
    best = int(np.nanargmin(p))
    adjusted = wording.p_text(findings.adjusted(test)[best])
    if not findings.adjusted(test)[best] < alpha:
        return text
    name = many.name_of(findings, best)
    text += f" The strongest evidence that {what} is for {name} (adjusted {adjusted})"
    has_region = (
        "region" in findings and findings.options.is_one_pair and not findings.options.is_parallel
    )
    findings, best = findings.about(best)
    if (
        has_region
        and not findings.has_only_slopes
        and (shown := findings.shared_stretches(best, 0))
    ):
        [coverage] = findings.coverage(best, 0)
        claims = ", and ".join(wording.higher_text(findings, 0, part, coverage) for part in shown)
        text += (
            f": within {findings.naming.shared_data}, {findings.naming.response(best)} is {claims}"
        )
    return f"{text}."


def _places(findings: Findings, dataset: int) -> str:
    """Which of two groups is higher, where both have data."""
    [coverage], shown = findings.coverage(dataset, 0), findings.shared_stretches(dataset, 0)
    return "; ".join(
        f"{findings.naming.pair(0)[part.sign > 0]} {wording.where_text(part, coverage)}"
        for part in shown
    )


def _each_subgroup(findings: Findings) -> Iterator[str]:
    """A handful of subgroups are those that were of interest, and no sample of many."""
    roles = findings.study.roles
    for dataset in range(findings.study.n_datasets):
        answer = sections_of(findings).answer(*findings.about(dataset), False)
        yield f"In {many.name_of(findings, dataset)}: {' '.join(answer)}"
    by, compared = listed(roles.by), findings.naming.compared
    yield (
        f"These p-values are each for one subgroup.{findings.naming.crossing_advice(by)} For one "
        f"effect of {compared} over all the subgroups, move {by} from {option('by')} to "
        f"{option('adjust')}."
    )


def _strongest(findings: Findings, unit: str) -> Iterator[Block]:
    test, what = findings.naming.leading_test(findings.has_only_slopes)
    p, roles = findings[test].pvalue, findings.study.roles
    if np.isnan(p).all():
        return
    adjusted, two = findings.adjusted(test), findings.options.is_one_pair
    ratio = findings.naming.scale.ratio
    has_heights = not findings.has_only_slopes
    has_region = two and len(roles.x) == 1 and has_heights and not findings.options.is_parallel
    two &= has_heights or (len(roles.x) == 1 and "slope_difference" in findings)

    def row(dataset: int) -> list[str]:
        cells = [
            findings.naming.dataset(dataset),
            f"{findings.fit.count[dataset].sum():,}",
            pvalue(adjusted[dataset]),
            pvalue(p[dataset]),
        ]
        if two:
            distance = take(findings[findings.leading_effect], (dataset, 0))
            told = np.array([distance.estimate, distance.low, distance.high])
            estimate, *limits = exponential(told) if ratio else told
            cells += [number(estimate), interval(*limits)]
        if has_region:
            overlaps = findings.coverage(dataset, 0)[0].overlaps
            cells.append((_places(*findings.about(dataset)) or "-") if overlaps else "no overlap")
        return cells

    header = [", ".join(findings.naming.dataset_columns), "rows", "adjusted p", "p"]
    column, lead = findings.naming.leading_column(findings.has_only_slopes)
    header += [ratio or column, f"{confidence(findings.options.alpha)} interval"] * two
    header += [f"higher at which {findings.naming.covariates[0]}"] * has_region
    if (adjusted < findings.options.alpha).any():
        yield Heading(f"Strongest evidence that {what}", "effects")
    else:
        unit = (
            findings.naming.dataset_columns[0]
            if len(findings.naming.dataset_columns) == 1
            else unit
        )
        claim = findings.naming.none_shows(unit, what)
        yield Heading(f"{claim} after adjustment. The smallest p-values are these", "effects")
    yield Table(
        header,
        [row(dataset) for dataset in np.argsort(p)[:_TOP] if np.isfinite(p[dataset])],
        1,
        has_region,
    )
    if two:
        contrast = findings.naming.contrast(0)
        text = f"{lead} {contrast}{findings.naming.in_units}"
        text += f". The {ratio} is its exponential" * bool(ratio) + ", with an unadjusted interval."
        yield text + f" Regions are cut to {findings.naming.shared_data}." * has_region
