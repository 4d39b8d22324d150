"""The rows that lie far out and the clusters that drive a comparison, if they could matter.

Leaving them out moves an estimate by at most `shift` of its standard errors, and leaves the share
`kept` of its variance. So a test's normal deviate z ends between z - shift and
(z + shift) / sqrt(kept), and nothing need be fitted again.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxreg._core.types import Label
from jaxreg._fitting.covariance.clusters import ClusterErrors
from jaxreg._study.checks.residuals import RowResiduals, ratio
from jaxreg._study.study import Study

_MOST_NAMED = 5
_LEAST_DEVIATE = 3
"""No smaller one passes Bonferroni's bound, so its tail is not computed."""
_LARGE_CHANGE = 0.25
"""Of an estimate that is clear either way."""


class Verdicts(NamedTuple):
    """The tests that a report leads with, as normal deviates, (datasets, tests)."""

    slopes: np.ndarray
    gaps: np.ndarray
    critical: float

    @staticmethod
    def of(slopes: np.ndarray, gaps: np.ndarray, alpha: float) -> "Verdicts":
        """From their p-values."""
        of_slopes, of_gaps = (-special.ndtri(np.maximum(p / 2, 1e-300)) for p in (slopes, gaps))
        return Verdicts(of_slopes[:, None], of_gaps, -special.ndtri(alpha / 2))

    def could_change(self, z: np.ndarray, shift: float, kept: float) -> bool:
        could_be_clear = z + shift > self.critical * np.sqrt(max(kept, 0))
        could_be_other = (z - shift < self.critical) | (shift > _LARGE_CHANGE * z)
        return bool((could_be_clear & could_be_other).any())


class FarOut(NamedTuple):
    """One dataset's rows whose studentized residuals pass Bonferroni's bound."""

    positions: list[int]
    """Of the furthest few."""
    n_rows: int
    could_matter: bool


def far_out(
    study: Study, residuals: RowResiduals, verdicts: Verdicts, level: float
) -> dict[int, FarOut]:
    """Only pooled errors pool the groups' variances."""
    cell, dataset = residuals.cell, residuals.dataset
    if not study.spec.traits.has_error_variance:
        # Deviance residuals are much nearer to normal. The family's own variance is the least.
        own = np.asarray(residuals.fits.studentized) ** 2
        df = residuals.by_dataset(residuals.df)[dataset]
        squares = np.maximum(residuals.totals(own * residuals.room)[dataset], df + own)
    else:
        own = ratio(residuals.weight * residuals.values**2, residuals.room)
        squares, df = residuals.squares[cell], residuals.df[cell]
        if study.spec.covariance == "pooled" or study.spec.is_mixed:
            squares = residuals.by_dataset(residuals.squares)[dataset]
            df = residuals.by_dataset(residuals.df)[dataset]

    # A row's share of the sum of squares is t^2 / (t^2 + df - 1), which has a beta distribution.
    share = np.minimum(ratio(own, squares), 1 - 1e-15)
    rows = np.flatnonzero((df >= 3) & ((df - 1) * share > _LEAST_DEVIATE**2 * (1 - share)))
    tail = special.betainc((df[rows] - 1) / 2, 0.5, 1 - share[rows])
    rows = rows[tail * residuals.fit.count.sum(1)[dataset[rows]] < level]
    if not rows.size:
        return {}

    shift = np.sqrt(ratio(df * share * residuals.line_leverage, residuals.room))
    rows, found = rows[np.lexsort((-share[rows], dataset[rows]))], {}
    for of_one in np.split(rows, np.flatnonzero(np.diff(dataset[rows])) + 1):
        i, named = int(dataset[of_one[0]]), of_one[:_MOST_NAMED]
        z = np.append(verdicts.slopes[i], verdicts.gaps[i])
        could_matter = verdicts.could_change(z, shift[named].sum(), 1 - share[named].sum())
        found[i] = FarOut(residuals.position[named].tolist(), of_one.size, could_matter)
    return found


class DrivingCluster(NamedTuple):
    """A cluster that makes up more of a comparison's variance than chance allows."""

    code: int | None
    """In the study's rows. It is None if only a query engine's sums are known."""
    label: Label
    share: float
    is_of_slopes: bool
    """Otherwise it drives the gap between parallel lines."""


def driving_clusters(
    study: Study, verdicts: Verdicts, df: dict[bool, np.ndarray], level: float
) -> dict[int, DrivingCluster]:
    """From the jackknife. `df` are those of the slopes' test, under True, and of the gap's.

    Among df + 1 equal clusters, one's share of the variance has a beta distribution.
    """
    found = {}
    for is_of_slopes in (False, True):
        errors = study.state.clusters(is_parallel=not is_of_slopes)
        if not isinstance(errors, ClusterErrors):
            return {}
        codes, shares = map(np.asarray, errors.leading)
        own_df, z = df[is_of_slopes], verdicts.slopes if is_of_slopes else verdicts.gaps
        tail = special.betainc(own_df / 2, 0.5, 1 - np.minimum(shares, 1))
        for i in np.flatnonzero((shares > 0.5) & (tail * (own_df + 1) < level)).tolist():
            if verdicts.could_change(z[i], np.sqrt(shares[i]), 1 - shares[i]):
                found[i] = DrivingCluster(*_cluster(study, i, codes[i]), shares[i], is_of_slopes)
    return found


def _cluster(study: Study, dataset: int, own_code: int) -> tuple[int | None, Label]:
    """Its code and label in the table. Each of several subgroups has its clusters numbered anew."""
    rows, labels, code = study.rows, study.at_hand.cluster_labels, int(own_code)
    if labels is None or rows.cluster is None:
        return None, None
    if len(study.subgroups) > 1:
        is_own = (rows.segment == dataset // len(study.roles.y)) & (rows.group >= 0)
        code = int(np.unique(rows.cluster[is_own])[code])
    return code, labels.label(code)
