"""The warnings that tests and intervals miss their stated level on this design."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from jaxreg._core.status import has_numbers
from jaxreg._core.text import counted, label_text, option, some_of
from jaxreg._core.types import Selection
from jaxreg._fitting.covariance.cluster_errors import ClusterErrors
from jaxreg._report.caution import Caution
from jaxreg._study.checks.limits import FEW_IN_A_GROUP, LARGEST_SIZE
from jaxreg._study.findings import Findings
from jaxreg._study.study import EVERY

FEW_CLUSTERS, _FEW_FOR_A_RESTRICTION = 30, 15
_FEW_TO_RESAMPLE, _FEW_TO_FLIP, _FEW_FOR_A_TERM = 50, 20, 20
"""With fewer rows or clusters in a group, these cover under about 94% for 95%: a plain bootstrap
interval, a studentized wild one, and an HC band for each of a curve's coefficients."""
_ROUGH_VARIANCES = 0.8
"""Of the sum of 1 / df^2 over the groups. From there on Welch's tests can reject 9% at 5%."""
_SMALL_LEVELS = 0.1
"""The share of the rows that coefficients may take."""


def _flags(findings: Findings, datasets: Iterable[int]) -> np.ndarray:
    return np.isin(np.arange(findings.study.n_datasets), list(datasets))


def _has_tiny_groups(findings: Findings, datasets: Selection = EVERY) -> np.ndarray:
    """Whether the groups' own variances are too rough for Welch's and Johansen's df."""
    df = np.asarray(findings.fit.count)[datasets] - 1.0 - findings.study.spec.n_covariates
    return np.asarray((1 / np.where(df > 0, df, np.inf) ** 2).sum(1) >= _ROUGH_VARIANCES)


def _pooled_is_exact(findings: Findings) -> str:
    traits = findings.study.spec.traits
    merit = "is exact" if traits.has_sums_of_squares else "comes nearer"
    return f"If {traits.assumption}, {option('covariance', 'pooled')} {merit}."


def suits_hc3(findings: Findings, dataset: int) -> bool:
    """Roughly, whether the groups are large enough to advise it."""
    count = findings.fit.count[dataset]
    count = count[count > 0]
    return bool(count.min() >= 2.5 * count.size * (1 + findings.study.spec.n_covariates))


def _oversized(findings: Findings, dataset: int) -> str:
    covariance, under_hc3 = findings.fit.covariance, findings.checks.sizes[dataset].under_hc3
    has_separate = findings.study.spec.covariance_for_unequal_variances == "separate"
    if under_hc3 is not None and under_hc3 <= LARGEST_SIZE:
        mend = f"{option('covariance', 'HC3')} holds its level here."
    elif not has_separate or _has_tiny_groups(findings, [dataset])[0]:
        mend = _pooled_is_exact(findings)
    else:
        mend = f"{option('covariance', 'separate')} holds its level if each group has one variance."
    if findings.study.roles.weights is not None and "HC3" not in mend:
        mend += " That needs weights that are precisions: with sampling weights, keep to HC3."
    return (
        f"Too few rows carry each coefficient for {covariance} errors, so tests can reject far too "
        f"often and intervals be too narrow. {mend}"
    )


def undercoverage(findings: Findings) -> Iterator[Caution]:
    options, state = findings.options, findings.study.state
    clusters, spec = state.random_effects or state.clusters(), state.spec
    units = findings.fit.count if clusters is None else clusters.in_group
    count = np.where(units > 0, units, np.inf)

    def below(least: int, has_limits: np.ndarray, what: str, mend: str) -> Caution:
        def message(dataset: int) -> str:
            smallest = count[dataset].argmin()
            size = counted(int(count[dataset, smallest]), "cluster" if spec.is_clustered else "row")
            whose = findings.naming.whose(smallest)
            return (
                f"With {size}{whose}, {what} too narrow, and cover less often than they state. "
                f"{mend} comes nearer."
            )

        return Caution.where("undercoverage", (count.min(1) < least) & has_limits.any(1), message)

    is_oversized = _flags(findings, findings.checks.sizes) & spec.is_sandwich
    yield Caution.where("undercoverage", is_oversized, partial(_oversized, findings))
    if spec.covariance == "separate":
        rough = (
            "Some groups have too few rows to estimate their own variances, so tests can reject "
            f"too often. {_pooled_is_exact(findings)}"
        )
        is_rough = _has_tiny_groups(findings) & findings.is_compared
        yield Caution.where("undercoverage", is_rough, lambda _: rough)
    if spec.bends and spec.is_sandwich:
        least = _FEW_FOR_A_TERM * (1 + spec.n_covariates)
        has_bands = has_numbers(findings.pair_status) & ~is_oversized[:, None]
        mend = (
            option("covariance", "separate")
            if spec.traits.has_error_variance
            else "A simpler curve"
        )
        yield below(least, has_bands, f"{spec.covariance} bands are", mend)
    if "bootstrap" not in options.optional:
        return
    has_limits = has_numbers(findings["ancova_bootstrap"].status)
    if options.interval != "studentized":
        mend = option("interval", "studentized")
        yield below(_FEW_TO_RESAMPLE, has_limits, "the bootstrap's intervals are", mend)
    elif options.scheme == "wild" and not spec.is_clustered:
        yield below(
            _FEW_TO_FLIP, has_limits, "the wild intervals can be", option("scheme", "pairs")
        )


def about_clusters(findings: Findings) -> Iterator[Caution]:
    study, fit, clusters = findings.study, findings.fit, findings.study.state.clusters()
    if not isinstance(clusters, ClusterErrors):
        return
    name, is_cr1 = label_text(study.roles.cluster), fit.covariance == "CR1"
    is_tested = has_numbers(findings["ancova"].status) | has_numbers(findings.slopes_status)
    count = np.asarray(clusters.n_clusters, int)
    in_group = np.asarray(clusters.in_group, int)
    is_thin = (in_group > 0) & (in_group < FEW_IN_A_GROUP) & (in_group < count[:, None])
    effective = findings.checks.effective_clusters
    advice = f" {option('covariance', 'CR3')} is safer." * is_cr1

    def few(dataset: int) -> str:
        groups = np.flatnonzero(is_thin[dataset])
        thin = [f"{findings.naming.named[g]} ({in_group[dataset, g]})" for g in groups]
        facts = [f"The rows of {some_of(thin)} come from few clusters of {name}."] if thin else []
        if dataset in effective:
            facts.append(
                f"The effect of {findings.naming.compared} rests on about "
                f"{effective[dataset]:.0f} of the clusters of {name}."
            )
        if count[dataset] < FEW_CLUSTERS:
            facts.append(
                f"There are only {count[dataset]} clusters of {name}{' in all' * bool(thin)}."
            )
        return (
            f"{' '.join(facts)} With so few, clustered tests and intervals can be well off their "
            f"level.{advice}"
        )

    are_few = is_thin.any(1) | (count < FEW_CLUSTERS) | _flags(findings, effective)
    yield Caution.where("few_clusters", are_few & is_tested.any(1), few)
    if not is_cr1:
        return
    n_restrictions = ((in_group > 0).sum(1) - 1) * (1 + study.spec.n_covariates)
    joint = (
        "Under CR1, joint tests and comparisons of many pairs reject too often with so few "
        f"clusters of {name} for so many coefficients.{advice}"
    )
    is_strained = count < _FEW_FOR_A_RESTRICTION * n_restrictions
    is_strained |= _flags(findings, findings.checks.sizes)
    yield Caution.where("few_clusters", is_strained & ~are_few & is_tested.any(1), lambda _: joint)
    if study.spec.levels_span_clusters:
        # Their means carry errors from one cluster to another, which only the jackknife undoes.
        small = (
            f"The levels of {label_text(study.roles.absorb[0])} are small and span clusters, so "
            f"CR1 errors can be too small.{advice}"
        )
        is_costly = fit.df < (1 - _SMALL_LEVELS) * fit.count.sum(-1)
        yield Caution.where("small_levels", np.asarray(is_costly), lambda _: small)
