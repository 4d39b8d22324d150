"""The warnings that the model's assumptions do not hold."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxreg._core.text import label_text, listed, names_flags, number, option, position
from jaxreg._core.types import Label
from jaxreg._fitting.design.curves import N_KNOTS
from jaxreg._report import wording
from jaxreg._report.caution import Caution
from jaxreg._study.findings import Findings

_MANY_LABELS = 30


def cautions(findings: Findings) -> Iterator[Caution]:
    checks, spec, every = (
        findings.checks,
        findings.study.spec,
        list(range(findings.study.n_datasets)),
    )
    yield Caution("dependence", sorted(checks.dependence), partial(_dependence, findings))
    yield Caution("dependence", sorted(checks.autocorrelation), partial(_series, findings))
    if spec.is_clustered and spec.is_robust:
        yield Caution("outlier", sorted(checks.driving_clusters), partial(_cluster, findings))
    else:
        datasets = sorted(i for i, rows in checks.far_out.items() if rows.could_matter)
        yield Caution("outlier", datasets, partial(_outliers, findings))
    is_curved = np.isin(every, list(checks.curvature))
    if "linearity" in findings and not spec.bends:
        is_curved |= findings.adjusted["linearity"] < findings.options.alpha
    yield Caution.where("curvature", is_curved, partial(_curvature, findings))
    for name, (codes, coded) in checks.codes.items():
        yield Caution(
            "coded_control", sorted(coded), partial(_coded_control, label_text(name), codes)
        )
    for name, count in checks.subjects.items():
        yield Caution("coded_control", every, partial(_subject_numbers, findings, name, count))
    yield Caution("skewed_outcome", sorted(checks.skewness), partial(_skewed, findings))


def _dependence(findings: Findings, dataset: int) -> str:
    seen, roles, advise = (
        findings.checks.dependence[dataset],
        findings.study.roles,
        findings.options.advise,
    )
    name, column = label_text(seen.column), seen.column
    how = (
        f"alike in their trend on {findings.naming.covariates[0]}" if seen.is_in_slopes else "alike"
    )
    sentences = [
        f"Rows with the same {name} have residuals that are {how} ({seen.n_labels:,} values, "
        f"{wording.p_text(seen.pvalue)}). If they are not independent, as one subject's "
        "measurements are not, these p-values can be far too small."
    ]
    if clustering := advise(cluster=column):
        sentences.append(f"Use {clustering}.")
    if seen.n_labels >= _MANY_LABELS or seen.is_nested or seen.is_in_slopes:
        random = "slope" if seen.is_in_slopes and len(roles.x) == 1 else "intercept"
        if mixed := advise(cluster=column, random=random):
            sentences.append(f"For repeated measures, above all with dropout, use {mixed}.")
    elif column not in (*roles.adjust, *roles.absorb):
        factor = advise(absorb=[*roles.absorb, column]) or _as_factor(name)
        sentences.append(
            f"If {name} is a block or a batch, fixed before {findings.naming.outcome(dataset)} "
            f"was measured, give each a level of its own: use {factor}."
        )
    return " ".join(sentences)


def _as_factor(name: str) -> str:
    return option("factor", name) if names_flags.get() else f"{name} in adjust, as text"


def _series(findings: Findings, dataset: int) -> str:
    (r, p), x = findings.checks.autocorrelation[dataset], findings.naming.covariates[0]
    return (
        f"Neighbouring residuals along {x} are correlated (r = {r:.2f}, {wording.p_text(p)}). If "
        f"{x} is time, the rows are not independent, and these p-values can be far too small. Add "
        f"a column of longer periods, such as years, and name it as {option('cluster')}."
    )


def _curvature(findings: Findings, dataset: int) -> str:
    spec, naming = findings.study.spec, findings.naming
    if dataset in findings.checks.curvature:
        x, p = findings.checks.curvature[dataset]
    else:
        x, p = listed(naming.covariates), findings["linearity"].pvalue[dataset]
    bends = f"{wording.capitalised(naming.level(dataset))} bends along {label_text(x)}"
    if spec.is_focal:
        return (
            f"{bends} ({wording.p_text(p)} for its square), which can pass for an interaction. "
            f"Transform it, or add its square to {option('adjust')}."
        )
    if spec.is_curve:
        shape = "line in its log" if spec.curve == "log" else spec.curve
        seen = f"{bends} more than this {shape} allows ({wording.p_text(p)})."
    else:
        seen = f"{bends} ({wording.p_text(p)} for its square), so straight lines may mislead."
    return f"{seen} {_mend_for_bend(findings, dataset)}"


def _mend_for_bend(findings: Findings, dataset: int) -> str:
    study, spec, advise = findings.study, findings.study.spec, findings.options.advise
    if not spec.has_one_x:
        return f"Transform it, as by its log, or add its square as a further {option('x')}."
    used = study.rows_of(dataset)
    x, group = study.x[0][used], study.rows.group[used]
    n_values = min(np.unique(x[group == code]).size for code in np.unique(group))
    n_knots, curve, log = spec.n_covariates + 1 if spec.curve == "spline" else N_KNOTS, None, None
    if n_values >= n_knots + 2:
        curve = advise(knots=n_knots) if spec.curve == "spline" else advise(curve="spline")
    elif n_values >= 3 and not spec.bends:
        curve = advise(curve="quadratic")
    if not spec.is_curve and not study.times and study.used_x.min() > 0:
        log = advise(curve="log")
    if curve and log:
        return f"Use {curve}, or {log} if it levels off."
    if curve or log:
        return f"Use {curve or log}."
    return f"Keep to a range of {findings.naming.covariates[0]} in which it does not."


def _row(findings: Findings, dataset: int, row: int) -> str:
    study, naming = findings.study, findings.naming
    group, y = study.rows.group[row], study.rows.y[dataset % len(study.roles.y), row]
    y = np.exp(y) if study.spec.family == "lognormal" else y
    values = [
        f"{name} {position(x[row], span)}"
        for name, x, span in zip(naming.covariates, study.x, findings.spans(dataset, group))
    ]
    about = ", ".join([naming.row_label(row), *values, f"{naming.outcome(dataset)} {number(y)}"])
    name, outcome = study.at_hand.others.name_of(row), study.roles.y[dataset % len(study.roles.y)]
    place = "a row" if study.is_sampled else study.at_hand.others.place_of(row, outcome)
    return f"{place} ({'' if name is None else f'{label_text(name)}: '}{about})"


def _rows(findings: Findings, dataset: int, rows: list[int]) -> str:
    named = listed(_row(findings, dataset, row) for row in rows)
    if findings.study.is_sampled or findings.study.at_hand.others.places is not None:
        return named
    return f"{named}, counting from 0"


def _outliers(findings: Findings, dataset: int) -> str:
    rows, n_rows, _ = findings.checks.far_out[dataset]
    named = _rows(findings, dataset, rows)
    if n_rows == 1:
        return f"One row lies far out, and could change the answer: {named}. Check it."
    which = "The furthest are" if n_rows > len(rows) else "They are"
    return f"{n_rows:,} rows lie far out, and could change the answer. {which} {named}. Check them."


def _cluster(findings: Findings, dataset: int) -> str:
    study, found = findings.study, findings.checks.driving_clusters[dataset]
    name = label_text(study.roles.cluster)
    what = findings.naming.slope_test if found.is_of_slopes else f"the {findings.naming.gap}"
    who = (
        f"One cluster of {name}"
        if found.code is None
        else f"The cluster {name} {label_text(found.label)}"
    )
    seen = (
        f"{who} drives {what}: it makes up {found.share:.0%} of the variance, and could change "
        "the answer."
    )
    far_out = findings.checks.far_out.get(dataset)
    clusters = np.asarray(study.rows.cluster)
    rows = [row for row in far_out.positions if clusters[row] == found.code] if far_out else []
    if rows:
        return f"{seen} Check its data, above all {_rows(findings, dataset, rows)}."
    return f"{seen} Check its data."


def _coded_control(name: str, codes: list[Label], _: int) -> str:
    mend = f"use {option('factor', name)}" if names_flags.get() else "make it text or categorical"
    return (
        f"The control {name} has only the values {listed(codes)}, and got one slope. If they are "
        f"codes of categories, {mend}, so that each gets an effect of its own."
    )


def _subject_numbers(findings: Findings, column: Label, count: int, _: int) -> str:
    roles, advise = findings.study.roles, findings.options.advise
    others = [name for name in roles.adjust if name != column] or None
    sentences = [
        f"The control {label_text(column)} counts through {count:,} values as the numbers of "
        "subjects or sites do, and got one slope."
    ]
    clustering = advise(adjust=others, cluster=column if roles.cluster is None else roles.cluster)
    if clustering:
        sentences.append(f"If it is no quantity, use {clustering}.")
    if absorbing := advise(adjust=others, absorb=[*roles.absorb, column]):
        sentences.append(f"For a level for each, use {absorbing}.")
    return " ".join(sentences)


def _skewed(findings: Findings, dataset: int) -> str:
    return (
        f"The residuals are skewed ({wording.p_text(findings.checks.skewness[dataset])}) and "
        "differ in spread. Potthoff's test of intercepts then compares something other than means, "
        "and can reject where those are equal. For the means, read the other tests."
    )
