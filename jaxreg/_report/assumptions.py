"""The warnings that the model's assumptions do not hold."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.text import counted, label_text, listed, names_flags, number, option, position
from jaxreg._core.types import Label
from jaxreg._report import wording
from jaxreg._report.caution import Caution
from jaxreg._study.findings import Findings

_MANY_LABELS = 30


def cautions(findings: Findings) -> Iterator[Caution]:
    checks, every = findings.checks, list(range(findings.study.n_datasets))
    yield Caution("dependence", sorted(checks.dependence), partial(_dependence, findings))
    yield Caution("outlier", sorted(checks.outliers), partial(_outliers, findings))
    is_curved = np.isin(every, list(checks.curvature))
    if "linearity" in findings and not findings.study.spec.bends:
        is_curved |= findings.adjusted("linearity") < findings.options.alpha
    yield Caution.where("curvature", is_curved, partial(_curvature, findings))
    for name, codes in checks.codes.items():
        yield Caution("coded_control", every, partial(_coded_control, label_text(name), codes))
    for name, count in checks.subjects.items():
        yield Caution("coded_control", every, partial(_subject_numbers, findings, name, count))
    if "potthoff_intercepts" in findings:
        yield Caution("skewed_outcome", sorted(checks.skewness), partial(_skewed, findings))
    if (found := findings.checked.search.found) is not None and found.is_deciding:
        yield Caution("deciding_row", [0], lambda _: reversal_text(findings))


def _dependence(findings: Findings, dataset: int) -> str:
    seen, roles = findings.checks.dependence[dataset], findings.study.roles
    name = label_text(seen.column)
    how = f" in their trend on {findings.naming.covariates[0]}" if seen.is_in_slopes else ""
    text = (
        f"Rows with the same {name} have residuals that are alike{how} ({seen.n_labels:,} values, "
        f"{wording.p_text(seen.pvalue)}). If they are not independent, as one subject's "
        f"measurements are not, these p-values can be far too small: use "
        f"{option('cluster', seen.column)}."
    )
    may_be_subjects = seen.n_labels >= _MANY_LABELS or seen.is_nested or seen.is_in_slopes
    if may_be_subjects and findings.study.spec.traits.is_linear and not roles.absorb:
        random = option(
            "random", "slope" if seen.is_in_slopes and len(roles.x) == 1 else "intercept"
        )
        text += (
            f" For repeated measures, above all where subjects drop out, add {random} for a mixed "
            "model."
        )
    is_in_model = seen.column in (*roles.adjust, *roles.absorb)
    blocks = option("absorb", seen.column)
    if not findings.study.spec.traits.is_linear:
        as_text = f"{option('adjust', seen.column)}, as text,"
        blocks = option("factor", seen.column) if names_flags.get() else as_text
    if may_be_subjects or is_in_model:
        return text
    return (
        f"{text} If {name} is a block or a batch, fixed before "
        f"{findings.naming.outcome(dataset)} was measured, {blocks} gives "
        "each a level of its own."
    )


def _curvature(findings: Findings, dataset: int) -> str:
    if dataset in findings.checks.curvature:
        x, p = findings.checks.curvature[dataset]
    else:
        x, p = listed(findings.naming.covariates), findings["linearity"].pvalue[dataset]
    about = findings.naming.about_bend(wording.p_text(p), dataset)
    level = wording.capitalised(findings.naming.level(dataset))
    return f"{level} bends along {label_text(x)} {about}"


def _row(findings: Findings, dataset: int, row: int) -> str:
    study, naming = findings.study, findings.naming
    group, y = study.rows.group[row], study.rows.y[dataset % len(study.roles.y), row]
    y = np.exp(y) if study.spec.family == "lognormal" else y
    values = [
        f"{name} {position(x[row], span)}"
        for name, x, span in zip(naming.covariates, study.x, findings.spans(dataset, group))
    ]
    about = ", ".join([naming.row_label(row), *values, f"{naming.outcome(dataset)} {number(y)}"])
    name, outcome = study.others.name_of(row), study.roles.y[dataset % len(study.roles.y)]
    place = "a row" if study.is_sampled else study.others.place_of(row, outcome)
    return f"{place} ({'' if name is None else f'{label_text(name)}: '}{about})"


def _counting(findings: Findings) -> str:
    if findings.study.is_sampled:
        return " of the sample"
    return ", counting from 0" if findings.study.others.places is None else ""


def _outliers(findings: Findings, dataset: int) -> str:
    rows, pvalues, distance, is_cut_short = findings.checks.outliers[dataset]
    named = listed(_row(findings, dataset, row) for row in rows)
    lead, them = ("One row lies", "it") if len(rows) == 1 else (f"{len(rows)} rows lie", "them")
    lead += f" far from the rest{_counting(findings)}: {named}."
    if distance is None:
        return (
            f"{lead} Check it, and run the analysis without it too. That, and the search for "
            "others, would have cost too much here."
        )
    *on_the_way, p = pvalues
    before = wording.p_text(first := findings["equal_slopes"].pvalue[dataset])
    results = [f"{findings.naming.slope_test} has {wording.p_text(p)} in place of {before}"] * bool(
        p >= 0
    )
    if findings.options.is_one_pair and np.isfinite(distance.estimate[0]):
        gap = findings.by_name[findings.options.gap_effect]
        now, then = (
            f"{number(effect.estimate, 3)} ({wording.p_text(effect.pvalue)})"
            for effect in (take(distance, 0), take(gap.result, (dataset, 0)))
        )
        results.append(f"the {gap.title} is {now} in place of {then}{findings.naming.in_units}")
    without = ", and ".join(results) or "the lines cannot be compared"
    alpha = findings.options.alpha
    for count, early in enumerate(on_the_way, 1):
        if (early - alpha) * (first - alpha) < 0:
            which = "The first alone reverses" if count == 1 else f"The first {count} alone reverse"
            without += f". {which} {findings.naming.slope_test}, to {wording.p_text(early)}"
            break
    if is_cut_short:
        without += ". Searching on for others would have cost too much"
    return f"{lead} Without {them} {without}. Check {them}, and report both results."


def _coded_control(name: str, codes: np.ndarray, _: int) -> str:
    mend = f"use {option('factor', name)}" if names_flags.get() else "make it text or categorical"
    return (
        f"The control {name} has only the values {listed(codes.tolist())}, and got one slope. If "
        f"they are codes of categories, {mend}, so that each gets an effect of its own."
    )


def _subject_numbers(findings: Findings, column: Label, count: int, _: int) -> str:
    name, mend = label_text(column), f"take it out of {option('adjust')}"
    if not findings.study.spec.is_clustered:
        mend += f", and use {option('cluster', column)}"
    if findings.study.spec.traits.can_absorb:
        mend += f". For a level for each, use {option('absorb', column)}"
    return (
        f"The control {name} counts through {count:,} values as the numbers of subjects or sites "
        f"do, and got one slope. If it is no quantity, {mend}."
    )


def _skewed(findings: Findings, dataset: int) -> str:
    return (
        f"The residuals are skewed ({wording.p_text(findings.checks.skewness[dataset])}) and "
        "differ in spread. Potthoff's test of intercepts then compares something other than means, "
        "and can reject where those are equal. For the means, read the other tests."
    )


def reversal_text(findings: Findings) -> str:
    """For a study of one dataset in which a row reverses the slope test."""
    found, test = findings.checked.search.found, findings.naming.slope_test
    assert found is not None
    lead = f"One row can reverse {test}" if found.is_deciding else f"The verdict of {test} is close"
    return (
        f"{lead}: without {_row(findings, 0, found.position)}{_counting(findings)}, it has "
        f"{wording.p_text(found.pvalue)} in place of "
        f"{wording.p_text(findings['equal_slopes'].pvalue[0])}."
    )


def limits_of_checks(findings: Findings) -> Iterator[str]:
    """What was read of a lazy table, and which checks ran on a sample or not at all."""
    study, checked, limits = findings.study, [part.checked for _, part in findings.parts], []
    if study.engine is not None and (reason := study.engine.read_whole_for) is not None:
        columns = counted(len(study.roles.columns), "column")
        yield f"{reason} needs every row, so {columns} were read from {study.engine.name}."
    if not (samples := [each.sample for each in checked if each.sample is not None]):
        return
    if sizes := [sample.rows.size for sample in samples if not sample.has_every_row]:
        up_to = "up to " if len(set(sizes)) > 1 else ""
        limits.append(f"{up_to}{max(sizes):,} of the {study.n_rows:,} rows")
    if (n_read := sum(sample.n_datasets for sample in samples)) < study.n_datasets:
        units = ["subgroups"] * bool(study.roles.by) + ["outcomes"] * (len(study.roles.y) > 1)
        limits.append(f"{n_read:,} of the {study.n_datasets:,} {listed(units)}")
    if limits:
        yield (
            "To save time, the checks of the residuals (for curvature, dependence, outliers, "
            f"skew and long tails) read a seeded sample: {', for '.join(limits)}."
        )
    if study.is_sampled and not study.spec.is_clustered:
        yield (
            "A sample seldom has two rows of one subject, so it can miss repeated measures. If "
            f"there are any, use {option('cluster')}."
        )
    elif (n_tried := checked[0].search.n_tried) is not None:
        how = f"tried only {counted(n_tried, 'row')}" if n_tried else "was skipped"
        yield (
            f"The search for a row that reverses {findings.naming.slope_test} {how}, since each "
            "needs the model fitted again."
        )
