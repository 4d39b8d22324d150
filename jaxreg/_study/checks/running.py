"""All the checks of a study, in one pass over its residuals."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxreg._core.types import Label
from jaxreg._runtime.engine import for_one_use
from jaxreg._study.checks import dependence, family, shape
from jaxreg._study.checks.dependence import autocorrelation, likeness
from jaxreg._study.checks.outliers import (
    DrivingCluster,
    FarOut,
    Verdicts,
    driving_clusters,
    far_out,
)
from jaxreg._study.checks.residuals import (
    LEVEL,
    RowResiduals,
    Sample,
    residuals_in_blocks,
    sample_of,
)
from jaxreg._study.checks.shape import curvature
from jaxreg._tables.labels import Labels

if TYPE_CHECKING:
    from jaxreg._study.findings import Findings

_FEWEST_SCORES = 5
"""A control of so many values may be a score. It counts as codes only if one slope misfits it."""


class Dependence(NamedTuple):
    column: Label
    n_labels: int
    is_in_slopes: bool
    ratio: float
    pvalue: float
    is_nested: bool


class Checks(NamedTuple):
    """What was found, by dataset."""

    curvature: dict[int, tuple[Label, float]]
    """The covariate, and its p-value."""
    dependence: dict[int, Dependence]
    autocorrelation: dict[int, tuple[float, float]]
    """Between neighbours in time, and its p-value."""
    slopes: dict[int, float]
    """Under a random intercept's own errors, the p-value that the clusters have one slope."""
    far_out: dict[int, FarOut]
    driving_clusters: dict[int, DrivingCluster]
    two_values: dict[int, tuple[float, float]]
    """The only values of the outcome."""
    successes: dict[int, Label]
    """The column of trials that the outcome seems to count the successes of."""
    counts: set[int]
    long_tails: set[int]
    """The datasets whose outcome looks like a count, and those where it looks lognormal."""
    skewness: dict[int, float]
    """For Potthoff's test: the p-value, where the groups' variances differ too."""
    skewed_gaps: dict[int, float]
    """The errors' skewness, where it skews the estimate of a gap."""
    far_rows: dict[int, shape.FarRows]
    """Where a long tail of x leaves a slope to few rows."""
    codes: dict[Label, tuple[list[Label], set[int]]]
    """The values of each numeric control that looks like codes, and the datasets where it does."""
    subjects: dict[Label, int]
    """How many each has that looks like subjects' numbers."""

    @staticmethod
    def none() -> "Checks":
        sets = ("counts", "long_tails")
        return Checks._make(set() if name in sets else {} for name in Checks._fields)


class Checked(NamedTuple):
    checks: Checks
    sample: Sample | None = None
    """What was read. A stream keeps no rows."""


def run_checks(findings: "Findings") -> Checked:
    if not findings.study.has_rows:
        return Checked(Checks.none())
    with np.errstate(all="ignore"), for_one_use():
        return _Checker(findings).run()


def _below(values: np.ndarray, limit: float) -> dict[int, float]:
    return {i: values[i] for i in np.flatnonzero(values < limit).tolist()}


class _Checker:
    def __init__(self, findings: "Findings") -> None:
        self.findings, self.study, self.spec = findings, findings.study, findings.study.spec
        options, self.found = findings.options, Checks.none()
        self.share = 1 / (self.study.n_datasets * options.n_studies)
        """Each dataset's, of a whole report's false alarms."""
        self.level = LEVEL * self.share
        gaps = findings[options.gap_effect].pvalue
        self.verdicts = Verdicts.of(findings["equal_slopes"].pvalue, gaps, options.alpha)

    def run(self) -> Checked:
        study, found = self.study, self.found
        found.subjects.update(dependence.numbered_subjects(study))
        coded = {
            n: c for n, c in dependence.coded_controls(study).items() if n not in found.subjects
        }
        columns = (
            {} if self.spec.is_clustered else dependence.possible_clusters(study, found.subjects)
        )
        sample = sample_of(study, len(columns), self.findings.options.n_studies)
        for residuals in residuals_in_blocks(study, self.findings.fit, sample):
            found.far_out.update(far_out(study, residuals, self.verdicts, self.level))
            self._curvature(residuals)
            self._dependence(residuals, columns)
            self._codes(residuals, coded)
            self._shapes(residuals)
        df = {True: "equal_slopes", False: "equal_adjusted_means"}
        of_tests = {is_of_slopes: self.findings[name].df_den for is_of_slopes, name in df.items()}
        found.driving_clusters.update(driving_clusters(study, self.verdicts, of_tests, self.level))
        if self.spec.family == "gaussian":
            self._discrete_outcomes()
        return Checked(found, sample._replace(has_every_row=False) if study.is_sampled else sample)

    def _curvature(self, residuals: RowResiduals) -> None:
        pvalues = curvature(residuals, self.spec)
        for i, p in _below(np.fmin.reduce(pvalues, 1), self.level / pvalues.shape[1]).items():
            self.found.curvature[i] = self.study.x_sources[np.nanargmin(pvalues[i])], p

    def _dependence(
        self, residuals: RowResiduals, columns: dict[Label, dependence.Candidate]
    ) -> None:
        found, spec = self.found, self.spec
        for name, column in columns.items():
            for is_in_slopes, (p, ratio, count) in zip((False, True), likeness(residuals, column)):
                for i in _below(p, self.level / (2 * len(columns))):
                    seen = Dependence(
                        name, count[i], is_in_slopes, ratio[i], p[i], column.is_nested
                    )
                    found.dependence[i] = min(seen, found.dependence.get(i, seen), key=_weakness)
        if spec.has_one_x and not spec.is_clustered:
            r, pvalues = autocorrelation(residuals, self.study.x[0])
            for i, pvalue in _below(pvalues, self.level).items():
                found.autocorrelation[i] = r[i], pvalue
        if spec.n_random == 1 and not spec.is_robust and residuals.rows.cluster is not None:
            _, slopes = likeness(
                residuals, dependence.Candidate(residuals.rows.cluster, False, None)
            )
            found.slopes.update(_below(slopes.pvalue, self.findings.options.alpha * self.share))

    def _codes(self, residuals: RowResiduals, coded: dict[Label, Labels]) -> None:
        for name, (codes, levels, _) in coded.items():
            _, datasets = self.found.codes.setdefault(name, (list(levels), set()))
            if len(levels) < _FEWEST_SCORES:
                datasets.update(range(self.study.n_datasets))
            else:
                misfit, _ = likeness(residuals, dependence.Candidate(codes, False, None))
                datasets.update(_below(misfit.pvalue, self.level / len(coded)))

    def _shapes(self, residuals: RowResiduals) -> None:
        study, spec, found, options = self.study, self.spec, self.found, self.findings.options
        if "potthoff" in options.optional:
            pvalues = np.where(self.findings.variances_differ, shape.skewness(residuals), 1)
            found.skewness.update(_below(pvalues, options.alpha))
        if spec.traits.has_error_variance and not spec.is_clustered and not spec.is_focal:
            skewness = shape.skewed_gaps(residuals, self.level)
            found.skewed_gaps.update({i: skewness[i] for i in np.flatnonzero(skewness).tolist()})
        if spec.family == "gaussian":
            counts, long_tails = family.other_shapes(residuals, spec.is_mixed, self.level)
            found.counts.update(counts)
            found.long_tails.update(long_tails)
        is_yes_or_no = spec.family == "binomial" and not study.has_trials
        if not (spec.is_clustered or is_yes_or_no or study.has_two_values):
            found.far_rows.update(shape.far_rows(residuals, len(study.roles.x)))

    def _discrete_outcomes(self) -> None:
        """These account for what else was seen in their residuals."""
        found = self.found
        found.two_values.update(family.two_values(self.study))
        found.successes.update(family.successes(self.study))
        found.counts.difference_update(found.two_values, found.successes)
        found.long_tails.difference_update(found.two_values, found.successes)
        for dataset in found.two_values:
            for seen in (found.far_out, found.curvature, found.skewness, found.skewed_gaps):
                seen.pop(dataset, None)


def _weakness(seen: Dependence) -> tuple[float, float]:
    return seen.pvalue, -seen.ratio
