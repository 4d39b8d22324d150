"""The effective number of clusters, or of rows, behind each control's robust test.

With h a cluster's sum of w (z - mean z)^2, it is (sum h)^2 / sum h^2 (Carter, Schnepel and
Steigerwald 2017). For a rare level of a factor, that is about the number of clusters that have it.
"""

from collections import defaultdict

import numpy as np

from jaxreg._core.types import Label
from jaxreg._study.checks.limits import FEW_IN_A_GROUP
from jaxreg._study.checks.residuals import CellClusters, ratio
from jaxreg._study.study import Study

_FEW_FOR_ONE_SLOPE = 5
_CONSTANT = 1e-20
"""A column is constant if its squares about the mean are no greater a share of those about 0."""


def thin_controls(study: Study, n_rows: np.ndarray) -> dict[int, dict[Label, float]]:
    """By dataset, those whose number is too small. A factor has that of its thinnest level.

    `n_rows` is each dataset's, of which those at hand may be a sample.
    """
    if not (study.has_rows and study.controls) or not (
        study.spec.is_robust or study.spec.is_clustered
    ):
        return {}
    rows, n_outcomes = study.rows, len(study.roles.y)
    used = np.flatnonzero(rows.has_design() & rows.has_any_outcome())
    subgroup, weight = rows.segment[used].astype(np.int64), study.row_weights[used]
    unit, owner = np.arange(used.size), subgroup
    if rows.cluster is not None:
        unit, owner, _ = CellClusters.of(subgroup, rows.cluster[used])

    def sums(codes: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        return np.bincount(codes, values, len(study.subgroups))

    total_weight = sums(subgroup, weight)

    @np.errstate(all="ignore")
    def effective(z: np.ndarray) -> np.ndarray:
        mean = ratio(sums(subgroup, weight * z), total_weight)
        h = np.bincount(unit, weight * (z - mean[subgroup]) ** 2)
        about_mean = sums(owner, h)
        varies = about_mean > _CONSTANT * (about_mean + total_weight * mean**2)
        return np.where(varies, ratio(about_mean**2, sums(owner, h**2)), np.inf)

    scale = np.ones(study.n_datasets)
    if study.is_sampled and rows.cluster is None:
        scale = np.maximum(ratio(n_rows, sums(subgroup, None).repeat(n_outcomes)), 1)
    found: dict[int, dict[Label, float]] = defaultdict(dict)
    for name in dict.fromkeys(study.controls):
        columns = (z for z, own in zip(rows.controls, study.controls) if own == name)
        each = np.array([effective(z[used].astype(float)) for z in columns])
        # The dummies of two levels are one slope.
        limit = np.where(np.isfinite(each).sum(0) > 2, FEW_IN_A_GROUP, _FEW_FOR_ONE_SLOPE)
        least = scale * each.min(0).repeat(n_outcomes)
        for dataset in np.flatnonzero(least < limit.repeat(n_outcomes)).tolist():
            found[dataset][name] = least[dataset]
    return found
