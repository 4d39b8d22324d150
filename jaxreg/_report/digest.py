"""The digest of many subgroups or outcomes."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from jaxreg._across.multiplicity import METHODS
from jaxreg._core.batching import take
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import (
    confidence,
    counted,
    interval,
    listed,
    number,
    option,
    pvalue,
)
from jaxreg._report import assumptions, crossed, methods, mixed, overall, wording
from jaxreg._report.causes import Causes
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
    many = len(roles.y) > 1
    unit = "subgroup" if not many else "subgroup-outcome pair" if roles.by else "outcome"
    is_pooled = overall.is_shown(findings)
    yield from overall.answer(findings) if is_pooled else ()
    if roles.by and not findings.is_pooled and findings.study.n_datasets <= _MOST_ANSWERS:
        yield from _each_subgroup(findings)
    yield _counts(findings, unit)
    yield from _shrinking(findings)
    yield from mixed.summary(findings, unit)
    yield from section(WARNINGS, _cautions(findings, warned, unit))
    if findings.is_compared.any() or has_numbers(findings["ancova"].status).any():
        about = f": {findings.naming.contrast(0)}" * findings.options.is_one_pair
        yield from section(f"Overall effects{about}", overall.blocks(findings) if is_pooled else ())
        yield from _tests(findings)
        yield from _strongest(findings, unit)
        yield f"The table has a row for every {unit}, with all the estimates and regions."
        if findings.is_pooled and not is_pooled:
            yield "The table of overall effects pools them over the subgroups."
    yield from section("Checks", assumptions.limits_of_checks(findings))
    yield from section("Methods", [methods.paragraph(findings, _rows_text(findings))])


def _shrinking(findings: Findings) -> Iterator[str]:
    study, df = findings.study, np.asarray(findings.fit.df)
    is_open = study.spec.covariance == "pooled" and study.state.prior is None
    if (
        is_open
        and not study.spec.is_generalized
        and len(study.roles.y) >= _MANY_OUTCOMES
        and (df < _FEW_DF).sum() > (df >= _FEW_DF).sum()
    ):
        yield (
            f"Each variance rests on only {np.nanmedian(df):g} degrees of freedom. For outcomes of "
            f"one kind, as genes are, {option('shrink_variances', True)} borrows across them and "
            f"gains power."
        )


def _rows_text(findings: Findings) -> str:
    study = findings.study
    used = np.asarray(findings.fit.count).sum(-1).reshape(-1, len(study.roles.y)).sum(0)
    text = wording.rows_text(findings, used.max(), study.sizes.sum() - used.max())
    if (fewer := used < used.max()).any():
        text += (
            f" Each outcome keeps its own rows: {fewer.sum():,} of them "
            f"{'has' if fewer.sum() == 1 else 'have'} fewer, down to {used.min():,}."
        )
    return text


def _counts(findings: Findings, unit: str) -> str:
    """How many datasets show a difference by themselves."""
    alpha, n = findings.options.alpha, findings.is_compared.sum()
    if not n:
        return f"No {unit}'s {findings.naming.line}s could all be compared."
    slopes, gaps = (
        findings.adjusted(name) < alpha for name in ("equal_slopes", "average_distance")
    )
    n_slopes, n_gaps = (f"{n:,}" if n else "none" for n in (slopes.sum(), gaps.any(-1).sum()))
    first, second = findings.naming.counted_claims
    text = (
        f"Taken one by one, with the {METHODS[findings.options.correction]} adjustment, {n_slopes} "
        f"of the {counted(n, unit)} compared can be said to {first}"
    )
    text += "." if findings.has_only_slopes else f", and {n_gaps} to have {second}."
    test, what = findings.naming.leading_test(findings.has_only_slopes)
    p = findings[test].pvalue
    if np.isnan(p).all():
        return text
    best = int(np.nanargmin(p))
    adjusted = wording.p_text(findings.adjusted(test)[best])
    if not findings.adjusted(test)[best] < alpha:
        return text
    name = _name(findings, best)
    text += f" The strongest evidence that {what} is for {name} (adjusted {adjusted})"
    has_region = "region" in findings and findings.options.is_one_pair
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


def _cautions(findings: Findings, warned: list[Caution], unit: str) -> Iterator[Block]:
    """Each kind once, with the first dataset's message."""
    yield from _failures(findings, unit)
    is_cut = False
    for kind, datasets, message in warned:
        if kind == "missing_result":  # The failures have counted these.
            continue
        first, names = datasets[0], [_name(findings, dataset) for dataset in datasets[:3]]
        lead = f"In {listed(names)}"
        if len(datasets) > len(names):
            lead = f"In {len(datasets):,} of the {counted(findings.study.n_datasets, unit)}"
        if message(first) != message(datasets[-1]):
            lead, is_cut = f"{lead}. For example, in {names[0]}", True
        yield f"{lead}: {message(first)}"
    if is_cut:
        yield f"The table of warnings has every {unit}'s own."


def _name(findings: Findings, dataset: int) -> str:
    outcome = findings.naming.outcome(dataset) * (len(findings.study.roles.y) > 1)
    return " of ".join(filter(None, [outcome, findings.naming.subgroup(dataset)]))


def _each_subgroup(findings: Findings) -> Iterator[str]:
    """A handful of subgroups are those that were of interest, and no sample of many."""
    roles = findings.study.roles
    for dataset in range(findings.study.n_datasets):
        answer = sections_of(findings).answer(findings, dataset, False)
        yield f"In {_name(findings, dataset)}: {' '.join(answer)}"
    by, compared = listed(roles.by), findings.naming.compared
    yield (
        f"These p-values are each for one subgroup.{findings.naming.crossing_advice(by)} For one "
        f"effect of {compared} over all the subgroups, move {by} from {option('by')} to "
        f"{option('adjust')}."
    )


def _failures(findings: Findings, unit: str) -> Iterator[Block]:
    status, present = findings.fit.status, (findings.fit.count > 0).sum(-1)
    failed = ~findings.is_compared
    if (only_slopes := np.flatnonzero(status == Status.SLOPES_ONLY)).size:
        cause = Causes(findings, int(only_slopes[0])).of(Status.SLOPES_ONLY)
        count = counted(only_slopes.size, unit)
        yield f"In {count} only the {findings.naming.slope}s can be compared: {cause}."
    no_slopes = (findings.is_fitted & (findings.fit.group_status == Status.COLLINEAR)) & ~failed[
        :, None
    ]
    if no_slopes.any():
        dataset, group = np.argwhere(no_slopes)[0].tolist()
        cause = Causes(findings, dataset).of(Status.COLLINEAR, group)
        count = counted(no_slopes.any(1).sum(), unit)
        yield f"In {count} the groups' own slopes are lost: {cause}."
    if failed.any():
        yield f"{counted((~failed).sum(), unit)} compared; {failed.sum():,} could not be:"
    reasons = Counter(
        Causes(findings, dataset).of(status[dataset]) for dataset in np.flatnonzero(failed).tolist()
    )
    if reasons:
        yield Table(
            ["count", "reason"], [[f"{n:,}", why] for why, n in reasons.most_common(_TOP)], 0, True
        )
    if len(reasons) > _TOP:
        yield "The table's status column has the rest."
    if with_ancova := (failed & has_numbers(findings["equal_adjusted_means"].status)).sum():
        yield (
            f"ANCOVA needs only a common slope, so {with_ancova:,} of these still "
            f"{'has' if with_ancova == 1 else 'have'} it, from every row."
        )
    if partial := (~failed & (present < len(findings.naming.groups))).sum():
        yield (
            f"{partial:,} of those compared lack a group, and were compared on the groups that "
            "they have."
        )


def _tests(findings: Findings) -> Iterator[Block]:
    alpha, method = findings.options.alpha, METHODS[findings.options.correction]
    shown = [finding for finding in findings if finding.is_test]
    shown += [finding for finding in findings if finding.in_digest]
    if findings.study.spec.bends:
        shown = [finding for finding in shown if finding.name != "equal_intercepts"]
    if findings.has_only_slopes:
        shown = [finding for finding in shown if np.isfinite(finding.result.pvalue).any()]

    counts = [(each.title, each.result.pvalue, findings.adjusted(each.name)) for each in shown]
    if findings.terms is not None:
        counts[:0] = crossed.rejections(findings, findings.terms)

    def row(title: str, p: np.ndarray, adjusted: np.ndarray) -> list[str]:
        n = np.isfinite(p).sum()
        rejected = (f"{(values < alpha).sum():,}" for values in (adjusted, p))
        return [title, f"{n:,}", *rejected, f"{alpha * n:,.1f}"]

    yield Heading(f"Rejections at {alpha:g}, after {method} adjustment and before")
    header = ["test", "tests", "adjusted", "unadjusted", "expected by chance"]
    yield Table(header, [row(*each) for each in counts])


def _strongest(findings: Findings, unit: str) -> Iterator[Block]:
    test, what = findings.naming.leading_test(findings.has_only_slopes)
    p, roles = findings[test].pvalue, findings.study.roles
    if np.isnan(p).all():
        return
    adjusted, two = findings.adjusted(test), findings.options.is_one_pair
    ratio = findings.naming.scale.ratio
    has_heights = not findings.has_only_slopes
    has_region = two and len(roles.x) == 1 and has_heights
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
            cells.append((_places(findings, dataset) or "-") if overlaps else "no overlap")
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
