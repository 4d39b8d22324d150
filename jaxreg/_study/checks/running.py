"""All the checks of a study, in one pass over its residuals."""

from typing import NamedTuple

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.types import Label
from jaxreg._fitting.model import Fit
from jaxreg._study.checks.curvature import curvature
from jaxreg._study.checks.dependence import likeness
from jaxreg._study.checks.outliers import Furthest, Outliers, find_outliers, furthest
from jaxreg._study.checks.residuals import LEVEL, residuals_in_blocks
from jaxreg._study.options import Options
from jaxreg._study.study import Study
from jaxreg._tables.annotated import dense_blocks

_FEWEST_CODES, _MOST_CODES = 3, 12


class Dependence(NamedTuple):
    column: Label
    n_labels: int
    is_in_slopes: bool
    ratio: float
    pvalue: float


class Checks(NamedTuple):
    """What was found, by dataset. A stream keeps no rows to check."""

    curvature: dict[int, tuple[Label, float]]
    """The covariate, and its p-value."""
    dependence: dict[int, Dependence]
    outliers: dict[int, Outliers]
    two_values: dict[int, tuple[float, float]]
    """The only values of the outcome."""
    codes: dict[Label, np.ndarray]
    """The values of each numeric control that looks like codes."""


def run_checks(study: Study, options: Options, fit: Fit) -> Checks:
    if study.read_rows is None:
        return Checks({}, {}, {}, {}, {})
    with np.errstate(all="ignore"):
        return _checks(study, options, fit)


def _checks(study: Study, options: Options, fit: Fit) -> Checks:
    rows, n, level = study.rows, study.n_datasets, LEVEL / study.n_datasets
    two_values = _two_values(study)
    is_measured = ~np.isin(np.arange(n), list(two_values))
    columns = {} if study.spec.is_clustered else _possible_clusters(study)
    bends, first = np.ones((n, len(study.x) + study.spec.is_focal)), Furthest.none(n)
    dependence: dict[int, Dependence] = {}
    for residuals in residuals_in_blocks(study, rows, fit):
        bends = np.fmin(bends, curvature(residuals, study.spec))
        is_here = (found := furthest(residuals)).pvalue < first.pvalue
        first.position[is_here], first.pvalue[is_here] = take(found[:2], is_here)
        for name, codes in columns.items():
            for is_in_slopes, (p, ratio, count) in enumerate(likeness(residuals, codes)):
                for i in np.flatnonzero(p < level / (2 * len(columns))).tolist():
                    seen = Dependence(name, count[i], bool(is_in_slopes), ratio[i], p[i])
                    dependence[i] = min(seen, dependence.get(i, seen), key=_weakness)
    is_curved = is_measured & (bends.min(1) < level / bends.shape[1])
    curved = {
        i: (study.x_sources[bends[i].argmin()], bends[i].min())
        for i in np.flatnonzero(is_curved).tolist()
    }
    outliers = find_outliers(
        study, options, first._replace(pvalue=np.where(is_measured, first.pvalue, 1))
    )
    return Checks(curved, dependence, outliers, two_values, _coded_controls(study))


def _weakness(seen: Dependence) -> tuple[float, float]:
    return seen.pvalue, -seen.ratio


def _possible_clusters(study: Study) -> dict[Label, np.ndarray]:
    numeric = set(study.roles.adjust) - study.factors
    return {name: codes for name, codes in study.others.repeating().items() if name not in numeric}


def _two_values(study: Study) -> dict[int, tuple[float, float]]:
    def ends(y: np.ndarray) -> np.ndarray:
        low, high = (extreme.reduce(y, 1, keepdims=True) for extreme in (np.fmin, np.fmax))
        return np.where(
            ((y > low) & (y < high)).any(1, keepdims=True), np.nan, np.hstack([low, high])
        )

    low, high = np.concatenate([*map(ends, dense_blocks(study.rows.y))]).T
    return {
        subgroup * low.size + outcome: (low[outcome], high[outcome])
        for outcome in np.flatnonzero(low < high).tolist()
        for subgroup in range(len(study.subgroups))
    }


def _coded_controls(study: Study) -> dict[Label, np.ndarray]:
    """A few whole numbers from 0 or 1, unless they dwindle from 0 as counts do."""
    found = {}
    for name, column in zip(study.controls, study.rows.controls):
        values = column[~np.isnan(column)]
        if name in study.factors or not values.size or values.min() not in (0, 1):
            continue
        if (values % 1 != 0).any():
            continue
        codes, counts = np.unique(values, return_counts=True)
        are_counts = codes[0] == 0 and 4 * counts[-1] < counts.max()
        if _FEWEST_CODES <= codes.size <= min(_MOST_CODES, values.size // 3) and not are_counts:
            found[name] = codes
    return found
