"""The warnings that the model's assumptions do not hold."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.text import label_text, listed, names_flags, number, option, position
from jaxreg._report import wording
from jaxreg._report.caution import Caution
from jaxreg._study.findings import Findings


def cautions(findings: Findings) -> Iterator[Caution]:
    checks, every = findings.checks, list(range(findings.study.n_datasets))
    yield Caution("dependence", sorted(checks.dependence), partial(_dependence, findings))
    yield Caution("outlier", sorted(checks.outliers), partial(_outliers, findings))
    is_curved = np.isin(every, list(checks.curvature))
    if "linearity" in findings and not findings.study.spec.bends:
        is_curved |= findings.adjusted("linearity") < findings.options.alpha
    yield Caution.where("curvature", is_curved, partial(_curvature, findings))
    yield Caution("discrete_outcome", sorted(checks.two_values), partial(_two_values, findings))
    for name, codes in checks.codes.items():
        yield Caution("coded_control", every, partial(_coded_control, label_text(name), codes))
    if findings.fit.covariance == "pooled" and "equal_variances" in findings:
        differ = findings.adjusted("equal_variances") < findings.options.alpha
        # Clustering mends this too, and robust errors alone would not mend the dependence.
        differ &= ~np.isin(every, [*checks.dependence, *checks.two_values])
        yield Caution.where("unequal_variances", differ, partial(_variances, findings))
    if every == [0]:
        yield from _deciding_row(findings)


def _dependence(findings: Findings, dataset: int) -> str:
    column, n_labels, is_in_slopes, _, p = findings.checks.dependence[dataset]
    name, how = label_text(column), f" in their trend on {findings.naming.covariates[0]}"
    return (
        f"Rows with the same {name} have residuals that are alike{how * is_in_slopes} "
        f"({n_labels:,} values, {wording.p_text(p)}). If they are not independent, as one "
        f"subject's measurements are not, these p-values can be far too small: use "
        f"{option('cluster', column)}. If {name} is a variable that was left out, "
        f"use {option('adjust', column)}."
    )


def _curvature(findings: Findings, dataset: int) -> str:
    if dataset in findings.checks.curvature:
        x, p = findings.checks.curvature[dataset]
    else:
        x, p = listed(findings.naming.covariates), findings["linearity"].pvalue[dataset]
    spec = findings.study.spec
    lead = f"{findings.naming.outcome(dataset)} bends along {label_text(x)}"
    if spec.is_focal:
        return (
            f"{lead} ({wording.p_text(p)} for its square), which can pass for an interaction. "
            f"Transform it, or add its square to {option('adjust')}."
        )
    if spec.is_curve:
        mend = option("curve", "spline")
        mend = option("knots", spec.n_covariates + 1) if spec.curve == "spline" else mend
        shape = "line in its log" if spec.curve == "log" else spec.curve
        return f"{lead} more than this {shape} allows ({wording.p_text(p)}). Try {mend}."
    mend = f"Transform it, as by its log, or add its square as a second {option('x')}."
    if spec.has_one_x:
        mend = f"Use {option('curve', 'spline')}"
        is_positive = findings.study.observed(dataset)[0, 0] > 0 and not findings.study.times
        mend += f", or {option('curve', 'log')} if it levels off" * bool(is_positive) + "."
    return f"{lead} ({wording.p_text(p)} for its square), so straight lines may mislead. {mend}"


def _row(findings: Findings, dataset: int, row: int) -> str:
    study, naming = findings.study, findings.naming
    group, y = study.rows.group[row], study.rows.y[dataset % len(study.roles.y), row]
    values = [
        f"{name} {position(x[row], span)}"
        for name, x, span in zip(naming.covariates, study.x, findings.spans(dataset, group))
    ]
    first = (
        f"{naming.focal} {number(study.rows.x[1][row])}" if naming.focal else naming.named[group]
    )
    about = ", ".join([first, *values, f"{naming.outcome(dataset)} {number(y)}"])
    name = study.others.name_of(row)
    return f"row {row:,} ({'' if name is None else f'{label_text(name)}: '}{about})"


def _outliers(findings: Findings, dataset: int) -> str:
    rows, (*on_the_way, p), distance = findings.checks.outliers[dataset]
    named = listed(_row(findings, dataset, row) for row in rows)
    lead, them = ("One row lies", "it") if len(rows) == 1 else (f"{len(rows)} rows lie", "them")
    before = wording.p_text(first := findings["equal_slopes"].pvalue[dataset])
    results = [f"{findings.naming.slope_test} has {wording.p_text(p)} in place of {before}"] * bool(
        p >= 0
    )
    if findings.options.is_one_pair and np.isfinite(distance.estimate[0]):
        now, then = (
            f"{number(effect.estimate, 3)} ({wording.p_text(effect.pvalue)})"
            for effect in (take(distance, 0), take(findings["average_distance"], (dataset, 0)))
        )
        results.append(
            f"the {findings.by_name['average_distance'].title} is {now} in place of {then}"
        )
    without = ", and ".join(results) or "the lines cannot be compared"
    alpha = findings.options.alpha
    for count, early in enumerate(on_the_way, 1):
        if (early - alpha) * (first - alpha) < 0:
            which = "The first alone reverses" if count == 1 else f"The first {count} alone reverse"
            without += f". {which} {findings.naming.slope_test}, to {wording.p_text(early)}"
            break
    robust = f" {option('covariance', 'HC3')} allows for some of this."
    return (
        f"{lead} far from the rest, counting from 0: {named}. Without {them} {without}. Check "
        f"{them}, and report both results.{robust * (findings.fit.covariance == 'pooled')}"
    )


def _two_values(findings: Findings, dataset: int) -> str:
    low, high = map(number, findings.checks.two_values[dataset])
    is_classical = findings.fit.covariance in ("pooled", "separate")
    advice = f" Its variance changes with its mean, so use {option('covariance', 'HC3')}."
    return (
        f"{findings.naming.outcome(dataset)} is only ever {low} or {high}. The lines then describe "
        f"a probability, and can leave its range; a logistic model may suit it better."
        f"{advice * is_classical}"
    )


def _coded_control(name: str, codes: np.ndarray, _: int) -> str:
    mend = f"use {option('factor', name)}" if names_flags.get() else "make it text or categorical"
    return (
        f"The control {name} has only the values {listed(codes.tolist())}, and got one slope. If "
        f"they are codes of categories, {mend}, so that each gets an effect of its own."
    )


def _variances(findings: Findings, dataset: int) -> str:
    roles, p = findings.study.roles, findings["equal_variances"].pvalue[dataset]
    is_simple = len(roles.x) == 1 and not (roles.adjust or roles.absorb) and roles.weights is None
    is_parallel = findings["equal_slopes"].pvalue[dataset] >= findings.options.alpha
    is_simple &= not findings.study.spec.is_curve
    has_ranks = is_simple and is_parallel and "potthoff_slopes" not in findings
    ranks = f" For parallel lines there is also Potthoff's test, {option('potthoff', True)}."
    return (
        f"The groups' variances differ ({wording.p_text(p)}), which these tests do not allow for. "
        f"Use {option('covariance', 'separate', 'HC3')}.{ranks * bool(has_ranks)}"
    )


def _deciding_row(findings: Findings) -> Iterator[Caution]:
    p = float(findings["equal_slopes"].pvalue[0])
    if (found := findings.reversal) is not None:
        message = (
            f"One row can reverse {findings.naming.slope_test}: without "
            f"{_row(findings, 0, found.position)}, "
            f"counting from 0, it has {wording.p_text(found.pvalue)} in place of "
            f"{wording.p_text(p)}."
        )
        yield Caution("deciding_row", [0], lambda _: message)
