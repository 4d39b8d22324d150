"""The size that sandwich tests have on a design, if its errors are independent and normal.

A sandwich covariance of q contrasts is taken as b times a Wishart matrix on v df, so that the Wald
statistic is Hotelling's T^2 over b (Pustejovsky and Tipton 2018). With P a row's or a cluster's
share of the contrasts' covariance,

    v = q (q + 1) / sum(tr P^2 + (tr P)^2),    b = sum(tr P * shrinkage of its residuals) / q.

The shares are those of the lines without controls. Controls and absorbed levels only add their
average leverage.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.state import Fit
from jaxreg._study.checks.residuals import CellClusters, RowResiduals, ratio

_ALPHA = 0.05


class Sizes(NamedTuple):
    """For each dataset: about how often its worst test rejects a true null at 5%."""

    as_asked: np.ndarray
    under_hc3: np.ndarray | None
    """None with clusters."""


def _size(q: np.ndarray, spread: np.ndarray, bias: np.ndarray, df: np.ndarray) -> np.ndarray:
    """`spread` is the sum in v, and `df` are those on which the test is judged."""
    q, df = np.maximum(q, 1), np.maximum(df, 1)
    wishart = np.maximum(ratio(q * (q + 1), spread), q)
    critical = bias * special.fdtri(q, df, 1 - _ALPHA)
    return special.fdtrc(q, wishart - q + 1, critical * (wishart - q + 1) / wishart)


def size_with_estimated_theta(fit: Fit, spec: Spec) -> np.ndarray:
    """Of a negative binomial's slope test: chi-square, with a variance that is short by df / n."""
    df, q = np.maximum(np.nan_to_num(fit.df), 1), np.maximum((fit.count > 0).sum(1) - 1, 1)
    q = q * spec.compared.n_covariates
    return special.fdtrc(q, df, ratio(special.chdtri(q, _ALPHA) / q * df, np.sum(fit.count, 1)))


class Design:
    """The rows' shares in the comparison of the groups, or in a focal variable's slope."""

    def __init__(self, residuals: RowResiduals, spec: Spec) -> None:
        self._residuals, self._spec = residuals, spec
        self._columns = residuals.unit_columns
        weight = residuals.sums(1)
        in_all = residuals.by_dataset(weight).repeat(residuals.fit.count.shape[1])
        # The better known a group is, the less its error matters to a comparison.
        self._of_cell, self._tested = (weight > 0) * (1 - ratio(weight, in_all)), self._columns
        if spec.effect_covariates:
            self._of_cell = 1.0 * (weight > 0)
            self._tested = [self._columns[1 + i] for i in spec.effect_covariates]

    def hc_sizes(self) -> Sizes:
        """The worse of the test of the whole lines, and that of the last slope alone."""
        residuals, df = self._residuals, np.nan_to_num(self._residuals.fit.df)
        totals, n_rows = residuals.totals, residuals.by_dataset(residuals.count)
        kept = ratio(df, residuals.by_dataset(np.maximum(residuals.count - len(self._columns), 0)))
        one_minus_leverage = (1 - residuals.leverage) * kept[residuals.dataset]
        one_minus_leverage = np.maximum(one_minus_leverage, 1e-3)
        judged_on = df if self._spec.traits.has_error_variance else np.full_like(df, 1e9)
        rows_each = ratio(n_rows, totals(np.ones(residuals.cell.size)))

        def worst(covariance: str) -> np.ndarray:
            power = {"HC2": 0, "HC3": -1}.get(covariance, 1)
            scale = ratio(n_rows, df) if covariance == "HC1" else 1
            sizes = []
            for columns in (self._tested, self._tested[-1:]):
                share = self._of_cell[residuals.cell] * sum(u**2 for u in columns)
                q = np.round(rows_each * totals(share))
                bias = ratio(totals(share * one_minus_leverage**power), totals(share))
                spread = ratio(2 * rows_each * totals(share**2), kept)
                sizes.append(_size(q, spread, scale * bias, judged_on))
            return np.where(df > 0, np.maximum(*sizes), 0)

        return Sizes(worst(self._spec.covariance), worst("HC3"))

    def _by_cluster(self, columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """tr P and tr P^2 within its own cell, for each of the cells' clusters."""
        unit, cell, _ = self._residuals.clusters
        norms = [np.bincount(self._residuals.cell, u**2)[cell] for u in columns]
        trace, squares = np.zeros(cell.size), np.zeros(cell.size)
        for i, j in itertools.combinations_with_replacement(range(len(columns)), 2):
            entry = ratio(np.bincount(unit, columns[i] * columns[j]), np.sqrt(norms[i] * norms[j]))
            trace += entry * (i == j)
            squares += entry**2 * (1 if i == j else 2)
        return trace, squares

    def cr1_size(self) -> np.ndarray:
        """Of the test of the whole lines."""
        (_, cell, cluster), fit = self._residuals.clusters, self._residuals.fit
        dataset, weight = cell // fit.count.shape[1], self._of_cell[cell]
        trace, squares = self._by_cluster(self._tested)
        # A cluster may have rows in several groups.
        whole, its_dataset, _ = CellClusters.of(dataset, cluster)
        of_whole = np.bincount(its_dataset, np.bincount(whole, weight * trace) ** 2, len(fit.df))
        q, shrunk, spread = (
            np.bincount(dataset, values, len(fit.df))
            for values in (weight * trace, weight * squares, weight**2 * squares)
        )
        count = np.asarray(fit.n_clusters, float)
        bias = ratio(q - shrunk, q) * ratio(count, count - 1)
        return np.where(q > 0, _size(np.round(q), spread + of_whole, bias, count - 1), 0)

    def effective_clusters(self) -> np.ndarray:
        """For a focal variable: as many equal clusters would carry its slope or its product.

        It is 1 / sum(P^2), after Carter, Schnepel and Steigerwald (2017), for the worse of the two.
        """
        _, dataset, _ = self._residuals.clusters
        n_datasets = len(self._residuals.fit.count)
        squares = [np.bincount(dataset, self._by_cluster([u])[1], n_datasets) for u in self._tested]
        return 1 / np.maximum(np.max(squares, 0), 1e-12)
