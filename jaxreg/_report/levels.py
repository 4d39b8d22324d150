"""The warnings that tests may miss their level: on this design, or under the method named."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from jaxreg._core.text import counted, label_text, number
from jaxreg._report import families, wording
from jaxreg._report.caution import Caution
from jaxreg._study.findings import Findings

_FEW_DF = 4
"""Tipton's (2015) limit for Satterthwaite's approximation."""
_FEW_FOR_A_SANDWICH = 30
"""Of a group's rows or clusters, where the df do not allow for how few they are."""
_LEAST_DISPERSION, _CLEAR = 1.15, 3
"""With the first, a test at 5% rejects 6.8%. The second is in standard errors."""


def cautions(findings: Findings) -> Iterator[Caution]:
    spec, checks = findings.study.spec, findings.checks
    yield from _contradictions(findings)
    if spec.covariance in ("robust", "CR3"):
        df = findings["equal_slopes"].df_den
        kind = "few_clusters" if spec.is_clustered else "few_df"
        yield Caution.where(kind, df < _FEW_DF, partial(_few_df, findings, df))
    yield Caution("long_tailed_x", sorted(checks.far_rows), partial(_far_rows, findings))
    skewed = checks.skewed_gaps.keys() - checks.long_tails - checks.counts
    yield Caution("skewed_outcome", sorted(skewed), partial(_skewed, findings))


def _smallest_group(findings: Findings) -> np.ndarray:
    """Each dataset's fewest rows, or clusters."""
    clusters = findings.study.state.clusters()
    count = findings.fit.count if clusters is None else clusters.in_group
    return np.asarray(np.where(count > 0, count, np.inf).min(1))


def _contradictions(findings: Findings) -> Iterator[Caution]:
    """Where the data speak against a covariance that the user named."""
    study, fit, spec = findings.study, findings.fit, findings.study.spec

    def caution(kind: str, flags: np.ndarray, seen: Callable[[int], str]) -> Caution:
        named = spec.covariance if spec.is_robust else "pooled"
        harm = f"The {named} covariance does not allow for that, so p-values can be far too small"
        return Caution.where(kind, flags, lambda i: f"{seen(i)}. {harm}.{_mend(findings)}")

    if spec.is_robust and spec.covariance not in ("robust", "CR3"):
        count, unit = _smallest_group(findings), "cluster" if spec.is_clustered else "row"
        yield caution(
            "few_clusters" if spec.is_clustered else "undercoverage",
            (count < _FEW_FOR_A_SANDWICH) & findings.is_compared,
            lambda i: f"A {findings.naming.line} rests on only {counted(int(count[i]), unit)}",
        )
    if spec != spec.classical:
        return
    yield caution(
        "unequal_variances",
        findings.variances_differ,
        lambda i: (
            "The groups' variances differ "
            f"({wording.p_text(findings['equal_variances'].pvalue[i])})"
        ),
    )
    slopes = findings.checks.slopes
    yield caution(
        "random_slopes",
        np.isin(np.arange(study.n_datasets), list(slopes)),
        lambda i: (
            f"The clusters of {label_text(study.roles.cluster)} differ in their slopes on "
            f"{findings.naming.terms[0]} ({wording.p_text(slopes[i])})"
        ),
    )
    if spec.family == "poisson" or study.has_trials:
        dispersion = np.asarray(fit.residual_variance)
        least = np.maximum(1 + _CLEAR * np.sqrt(2 / np.fmax(fit.df, 1)), _LEAST_DISPERSION)
        yield caution(
            "overdispersion",
            dispersion > least,
            lambda i: (
                f"{findings.naming.outcome(i)} varies {number(dispersion[i], 3)} times as much as "
                f"{findings.naming.method} expects"
            ),
        )


def _mend(findings: Findings) -> str:
    """A stream cannot have the default."""
    advise = findings.options.advise
    advice = advise(covariance=None) or advise(covariance="separate")
    return f" Use {advice}, which does." if advice else ""


def _few_df(findings: Findings, df: np.ndarray, dataset: int) -> str:
    spec, units = findings.study.spec, "rows"
    if spec.is_clustered:
        units = f"clusters of {label_text(findings.study.roles.cluster)}"
    return (
        f"Few {units} carry {findings.naming.slope_test}, which has only "
        f"{number(df[dataset], 2)} degrees of freedom. Its p-value is rough, and it can miss a "
        "large difference."
    )


def _far_rows(findings: Findings, dataset: int) -> str:
    covariate, group, n_rows = findings.checks.far_rows[dataset]
    study, x = findings.study, findings.naming.covariates[covariate]
    log = None
    if study.spec.n_covariates == 1 and not (study.spec.is_curve or study.times):
        log = findings.options.advise(curve="log") if study.used_x.min() > 0 else None
    mend = f"Check those rows, or use {log}" if log else "Check those rows"
    return (
        f"{x} has a long tail, so the slope{findings.naming.whose(group)} rests on about "
        f"{counted(round(n_rows), 'row')}. If {findings.naming.outcome(dataset)} varies more out "
        f"there, these p-values can be too small. {mend}."
    )


def _skewed(findings: Findings, dataset: int) -> str:
    skewness = findings.checks.skewed_gaps[dataset]
    seen = (
        f"The residuals of {findings.naming.outcome(dataset)} have a skewness of "
        f"{number(skewness, 2)}, and one group is much smaller or noisier than another. So these "
        "p-values can be too small."
    )
    if findings.study.spec.family != "gaussian" or skewness < 0:
        return seen
    return families.with_family(findings, dataset, seen, families.IN_PROPORTION, "lognormal")
