"""All the checks of a study, in one pass over its residuals."""

from typing import NamedTuple

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.types import Label
from jaxreg._fitting.state import Fit
from jaxreg._runtime.engine import for_one_use
from jaxreg._study.checks import family, labels, shape
from jaxreg._study.checks.budget import Sample, sample_of
from jaxreg._study.checks.curvature import curvature
from jaxreg._study.checks.dependence import likeness
from jaxreg._study.checks.outliers import Furthest, Outliers, find_outliers, furthest
from jaxreg._study.checks.residuals import LEVEL, RowResiduals, false_alarms, residuals_in_blocks
from jaxreg._study.checks.reversal import Search, search
from jaxreg._study.options import Options
from jaxreg._study.study import Study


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
    slopes: dict[int, float]
    """Under a random intercept's own errors, the p-value that the clusters have one slope."""
    outliers: dict[int, Outliers]
    two_values: dict[int, tuple[float, float]]
    """The only values of the outcome."""
    successes: dict[int, Label]
    """The column of trials that the outcome seems to count the successes of."""
    counts: dict[int, None]
    long_tails: dict[int, None]
    """The datasets whose outcome looks like a count, and those where it looks lognormal."""
    skewness: dict[int, float]
    """The p-value, where the groups' variances differ too."""
    skewed_gaps: dict[int, float]
    """The errors' skewness, where it skews the estimate of a gap."""
    far_rows: dict[int, shape.FarRows]
    """Where a long tail of x leaves a slope to few rows."""
    codes: dict[Label, np.ndarray]
    """The values of each numeric control that looks like codes."""
    subjects: dict[Label, int]
    """How many each has that looks like subjects' numbers."""

    @staticmethod
    def none() -> "Checks":
        return Checks._make({} for _ in Checks._fields)


class Checked(NamedTuple):
    checks: Checks
    search: Search = Search()
    """For a row that reverses the slope test, in a study of one dataset."""
    sample: Sample | None = None
    """What was read. A stream keeps no rows."""


def run_checks(
    study: Study,
    options: Options,
    fit: Fit,
    slopes_pvalue: np.ndarray,
    variances_differ: np.ndarray,
) -> Checked:
    found, first, reversal = Checks.none(), Furthest.none(study.n_datasets), Search()
    if not study.has_rows:
        return Checked(found)
    found.subjects.update(labels.numbered_subjects(study))
    columns = {} if study.spec.is_clustered else labels.possible_clusters(study, found.subjects)
    sample = sample_of(study, len(columns))
    with np.errstate(all="ignore"), for_one_use():
        for residuals in residuals_in_blocks(study, study.rows, fit, sample):
            is_here = (own := furthest(residuals)).pvalue < first.pvalue
            first.position[is_here], first.pvalue[is_here] = take(own[:2], is_here)
            found.curvature.update(_clearest(study, curvature(residuals, study.spec), LEVEL))
            found.dependence.update(_dependence(study, residuals, columns))
            if study.spec.n_random == 1 and not study.spec.is_robust:
                found.slopes.update(
                    _below(_one_slope(residuals), false_alarms(study, options.alpha))
                )
            _check_shapes(found, study, residuals, options.alpha, variances_differ)
            if study.n_datasets == study.n_parts == 1:
                reversal = search(study, residuals, float(slopes_pvalue[0]), options.alpha)
        if study.spec.family == "gaussian":
            found.two_values.update(family.two_values(study))
            found.successes.update(family.successes(study))
        for dataset in (*found.two_values, *found.successes):
            found.counts.pop(dataset, None)
            found.long_tails.pop(dataset, None)
        for dataset in found.two_values:  # Their residuals are never normal.
            first.pvalue[dataset] = 1
            found.curvature.pop(dataset, None)
            found.skewness.pop(dataset, None)
            found.skewed_gaps.pop(dataset, None)
        found.outliers.update(find_outliers(study, options, first))
    codes = labels.coded_controls(study)
    found.codes.update({name: codes[name] for name in codes if name not in found.subjects})
    sample = sample._replace(has_every_row=False) if study.is_sampled else sample
    return Checked(found, reversal, sample)


def _below(values: np.ndarray, limit: float) -> dict[int, float]:
    return {i: values[i] for i in np.flatnonzero(values < limit).tolist()}


def _clearest(study: Study, pvalues: np.ndarray, level: float) -> dict[int, tuple[Label, float]]:
    """From p-values (datasets, covariates), with the level shared among them all."""
    least = _below(np.fmin.reduce(pvalues, 1), false_alarms(study, level) / pvalues.shape[1])
    return {i: (study.x_sources[np.nanargmin(pvalues[i])], p) for i, p in least.items()}


def _dependence(
    study: Study, residuals: RowResiduals, columns: dict[Label, labels.Candidate]
) -> dict[int, Dependence]:
    found: dict[int, Dependence] = {}
    for name, column in columns.items():
        for is_in_slopes, (p, ratio, count) in enumerate(likeness(residuals, column)):
            for i in _below(p, false_alarms(study) / (2 * len(columns))):
                seen = Dependence(
                    name, count[i], bool(is_in_slopes), ratio[i], p[i], column.is_nested
                )
                found[i] = min(seen, found.get(i, seen), key=_weakness)
    return found


def _one_slope(residuals: RowResiduals) -> np.ndarray:
    assert residuals.rows.cluster is not None
    return likeness(residuals, labels.Candidate(residuals.rows.cluster, False, None))[1].pvalue


def _weakness(seen: Dependence) -> tuple[float, float]:
    return seen.pvalue, -seen.ratio


def _check_shapes(
    found: Checks, study: Study, residuals: RowResiduals, alpha: float, variances_differ: np.ndarray
) -> None:
    spec = study.spec
    if variances_differ.any():
        pvalues = np.where(variances_differ, shape.skewness(residuals), 1)
        found.skewness.update(_below(pvalues, alpha))
    if spec.traits.has_error_variance and not spec.is_clustered and not spec.is_focal:
        skewness = shape.skewed_gaps(residuals, false_alarms(study))
        found.skewed_gaps.update({i: skewness[i] for i in np.flatnonzero(skewness).tolist()})
    if spec.family == "gaussian":
        counts, long_tails = family.other_shapes(residuals, false_alarms(study))
        found.counts.update(dict.fromkeys(counts))
        found.long_tails.update(dict.fromkeys(long_tails))
    is_yes_or_no = spec.family == "binomial" and not study.has_trials
    if not (spec.is_clustered or is_yes_or_no or study.has_two_values):
        found.far_rows.update(shape.far_rows(residuals, len(study.roles.x)))
