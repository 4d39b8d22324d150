"""The paragraph on the methods that ends a report, in words that could stand in a paper."""

from collections.abc import Iterator

import numpy as np

from jaxreg import __version__
from jaxreg._across.multiplicity import METHODS
from jaxreg._core.text import confidence, counted, label_text, listed, number, position, some_of
from jaxreg._fitting.covariance.solution import Prior
from jaxreg._report import mixed, wording
from jaxreg._study.findings import Findings
from jaxreg._study.naming.groups import NAMED_OUTCOMES
from jaxreg._study.study import EVERY

_ROGOSA = "Rogosa (1980), Comparing Nonparallel Regression Lines"
_POTTHOFF = "Potthoff (1964), On the Johnson-Neyman Technique and Some Extensions Thereof"
_RANK_TEST = (
    "Potthoff (1962), Illustration of a Test Which Compares Two Parallel Regression Lines When the "
    "Variances Are Unequal"
)


def paragraph(findings: Findings, rows: str, dataset: int | None = None) -> str:
    """`rows` says how many were used. Without `dataset`, this is about them all."""
    datasets = EVERY if dataset is None else [dataset]
    sources = [_ROGOSA, *[_POTTHOFF] * (not findings.options.is_parallel)]
    sources += [_RANK_TEST] * ("potthoff_slopes" in findings)
    left_out = findings.study.left_out
    sentences = [
        _model(findings),
        *mixed.method(findings, dataset),
        *_family(findings, dataset),
        *_knots(findings, dataset),
        *_absorbed(findings),
        *([] if left_out is None else [left_out.sentence]),
        rows,
        *_engine(findings),
        *wording.units_text(findings),
        f"Tests and {confidence(findings.options.alpha)} intervals {_errors(findings, dataset)}.",
        *_multiplicity(findings, dataset),
        *(finding.method(datasets) for finding in findings if finding.method),
        f"The analysis used jaxreg {__version__}, and follows {'; '.join(sources)}.",
    ]
    return " ".join(sentences)


def _model(findings: Findings) -> str:
    roles = findings.study.roles
    scale = findings.naming.scale
    y = listed(map(scale.modelled, roles.y[:NAMED_OUTCOMES]))
    if len(roles.y) > NAMED_OUTCOMES:
        logged = "the log of " * (findings.study.spec.family == "lognormal")
        y = f"{logged}each of {counted(len(roles.y), 'outcome')}"
    weighted = "" if roles.weights is None else f" weighted by {label_text(roles.weights)}"
    factors = [name for name in roles.adjust if name in findings.study.factors]
    slopes = [name for name in roles.adjust if name not in factors]
    terms = [f"a slope on {'each of ' * (len(slopes) > 1)}{listed(slopes)}"] if slopes else []
    if factors:
        terms.append(
            f"an effect for each level of the factor{'s' * (len(factors) > 1)} {listed(factors)}"
        )
    controls = f" {findings.naming.sharing_controls} {', and '.join(terms)}." if terms else ""
    by = f", separately for each {listed(roles.by)}" if roles.by else ""
    if roles.splits:
        by = f", in the whole table and in each level of {listed(findings.naming.splits)}"
    x, own = findings.naming.regressors()
    method = "a linear mixed model" if findings.study.spec.is_mixed else scale.method
    return f"We regressed {y} on {x} by {method}{weighted}{own}{by}.{controls}"


def _engine(findings: Findings) -> Iterator[str]:
    if (engine := findings.study.engine) is not None and engine.read_whole_for is None:
        yield f"The sums were computed over every row by {engine.name}."


def _family(findings: Findings, dataset: int | None) -> Iterator[str]:
    study, theta = findings.study, findings.fit.theta
    if study.spec.family == "binomial" and not study.has_trials:
        events = {label_text(study.events.get(y, 1)) for y in study.roles.y}
        yield f"The event was the label {some_of(sorted(events))}."
    if theta is not None and dataset is None:
        yield "Each model's theta was estimated by maximum likelihood, and then taken as known."
    elif theta is not None and theta[dataset] == np.inf:
        yield "The counts varied no more than Poisson's, so theta was infinite."
    elif theta is not None and theta[dataset] > 0:
        yield (
            f"Theta, in the variance mean + mean^2 / theta, was {number(theta[dataset], 3)} by "
            "maximum likelihood, and was then taken as known."
        )
    if not study.spec.traits.is_linear:
        yield (
            "Effects on the outcome's own scale average the rows' predictions, each with its own "
            "covariates, and have delta-method errors."
        )


def _knots(findings: Findings, dataset: int | None) -> Iterator[str]:
    study = findings.study
    if study.spec.curve != "spline":
        return
    every, x = np.asarray(findings.fit.knots), findings.naming.covariates[0]
    knots, whole = study.knots_of(dataset or 0)
    count = counted(len(knots), "interior knot")
    if dataset is None and not (every[:, 1:-1] == knots).all():
        whose = "model" if study.roles.own_x else "subgroup"
        yield f"The splines had {count}, at quantiles of each {whose}'s {x}."
    elif np.isfinite(every[dataset or 0]).all():
        places = listed(position(knot, whole) for knot in knots)
        yield f"The splines had {count}, at {x} = {places}."


def _absorbed(findings: Findings) -> Iterator[str]:
    roles, covariance = findings.study.roles, findings.study.spec.covariance
    if not roles.absorb:
        return
    yield f"A fixed effect for each level of {listed(roles.absorb)} was absorbed."
    if covariance == "CR1":
        yield (
            "The small-sample correction counts neither levels that nest in the clusters, nor rows "
            f"that are alone in their level of {label_text(roles.absorb[0])}."
        )


def _errors(findings: Findings, dataset: int | None) -> str:
    spec, covariance = findings.study.spec, findings.study.spec.covariance
    if (prior := findings.study.state.prior) is not None:
        return _moderated(prior.lines)
    match covariance:
        case "robust":
            return (
                "use heteroskedasticity-consistent (HC2) errors, on Bell and McCaffrey's (2002) df "
                "or Welch's if fewer, and trace tests of joint hypotheses. Other software gives "
                "the errors, but other p-values"
            )
        case "pooled" if spec.traits.has_error_variance:
            return "assume independent errors with one variance"
        case "pooled":
            return "are Wald's, and assume independent rows with the family's own variance"
        case "separate":
            return "allow each group its own error variance, on Welch's degrees of freedom"
        case "REML":
            return (
                "assume normal random effects and one residual variance, and are on "
                "Satterthwaite's degrees of freedom, which joint tests pool by Fai and Cornelius's "
                "(1996) rule"
            )
    if (counts := findings.fit.n_clusters) is None:
        return f"use heteroskedasticity-consistent ({covariance}) standard errors"
    kind, df = "sandwich", "one degree of freedom fewer than the clusters"
    if covariance == "CR3":
        kind, df = (
            spec.traits.jackknife,
            "degrees of freedom from the clusters' shares in each test",
        )
    clusters = "" if dataset is None else f" ({counted(counts[dataset], 'cluster')})"
    return (
        f"use {kind} ({covariance}) standard errors clustered by "
        f"{label_text(findings.study.roles.cluster)}{clusters}, on {df}"
    )


def _moderated(prior: Prior) -> str:
    how = "moderated over the outcomes by Smyth's (2004) empirical Bayes"
    if prior.of_groups is not None:
        return f"allow each group its own error variance, {how}, on Welch's degrees of freedom"
    df = np.asarray(prior.df)
    gain = f" (prior df {number(df[0], 3)})" * bool(df.min() == df.max())
    return f"assume independent errors with one variance for each outcome, {how}{gain}"


def _multiplicity(findings: Findings, dataset: int | None) -> list[str]:
    roles, method = findings.study.roles, findings.options.pair_method
    sentences = [] if findings.has_only_slopes else [findings.naming.average_definition]
    if roles.crossed:
        sentences.append("The factors' Wald tests weight all cells equally, as type III tests do.")
    if "region" in findings and not (findings.has_only_slopes or findings.options.is_parallel):
        regions = f"Johnson-Neyman regions hold for {wording.family_text(findings, dataset)}."
        has_tube = findings.study.spec.bends and findings.options.request.over_x
        regions += " Their critical value is from Hotelling's tube formula." * has_tube
        by_subgroup = dataset is None and len(findings.study.subgroups) > 1
        sentences.append(regions + " They do not allow for the number of subgroups." * by_subgroup)
    if dataset is not None:
        name = "the Tukey-Kramer method" if method == "Tukey" else f"{method}'s method"
        return sentences + [f"Each effect's pairs were adjusted by {name}."] * bool(method)
    over = (
        ["subgroups"] * bool(roles.by)
        + ["outcomes"] * (len(roles.y) > 1)
        + ["pairs"] * bool(method)
    )
    correction = METHODS[findings.options.correction]
    sentences.append(
        f"Each test's p-values had the {correction} adjustment over all {listed(over)}."
    )
    if roles.splits:
        sentences.append(
            "That holds although the subgroups overlap. Each split's test of interaction is "
            "Cochran's Q on its levels' estimates, allowing for their degrees of freedom. Those "
            "tests had the same adjustment among themselves."
        )
    if findings.study.lacks_label.any() and (roles.splits or findings.is_pooled):
        sentences.append("Only the known levels are compared and pooled, and not (missing).")
    if findings.is_pooled:
        sentences.append(
            "Overall effects are unadjusted random-effects means of the subgroups' estimates, by "
            "REML with Knapp-Hartung intervals. The tests that they vary allow for each subgroup's "
            "degrees of freedom."
        )
    return sentences
