"""Gross outliers, found by leaving out the furthest row in turn, so that none hides another."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxreg._core.batching import take
from jaxreg._inference.t_tests import Effect
from jaxreg._study.checks.budget import affordable_refits, whole
from jaxreg._study.checks.residuals import RowResiduals, false_alarms, ratio, residuals_in_blocks
from jaxreg._study.options import Options
from jaxreg._study.standard import standard_findings
from jaxreg._study.study import Study
from jaxreg._tables.encoding import Encoded

MOST_OUTLIERS = 5
_LENIENCE = 25
"""The search goes on past a row whose p-value is within this factor of being small enough."""
_PULLING_DISTANCE = 1
"""Beside a gross outlier, a row with this Cook's distance is named as well. A row of high leverage
draws its line to itself, so its residual would not show it."""


class Furthest(NamedTuple):
    """Each dataset's row of the largest studentized residual."""

    position: np.ndarray
    pvalue: np.ndarray
    """By Bonferroni's inequality over its rows."""
    pulling: np.ndarray
    """The position of the row that moves the lines most, if it moves them far; or else -1."""

    @staticmethod
    def none(n_datasets: int) -> "Furthest":
        return Furthest(np.zeros(n_datasets, np.intp), np.ones(n_datasets), np.full(n_datasets, -1))


class Outliers(NamedTuple):
    """Of one dataset."""

    positions: list[int]
    slopes_pvalues: list[float]
    """Without the first of them, the first two, and so on."""
    distance: Effect | None
    """For each pair, without them all. None if fitting again would have cost too much."""
    is_cut_short: bool = False
    """Whether the search for further ones ended for its cost."""


def furthest(residuals: RowResiduals) -> Furthest:
    """Leverage leaves out the controls. Only pooled errors pool the groups' variances."""
    cell, dataset, leverage = residuals.cell, residuals.dataset, residuals.leverage
    is_mixed = residuals.with_clusters is not None
    room = 1 - (leverage if residuals.with_clusters is None else residuals.with_clusters)
    predictions, each = residuals.predictions, residuals.weight * residuals.values**2
    if predictions is not None:  # Deviance residuals are much nearer to normal.
        each = predictions.deviance
    own = ratio(each, np.where(room > 1e-8, room, 0))
    if predictions is not None:
        df = residuals.by_dataset(residuals.df)[dataset]
        squares = np.maximum(residuals.totals(each)[dataset], df + own)  # The family's is least.
    elif residuals.fit.covariance == "pooled" or is_mixed:
        squares, df = (residuals.by_dataset(a)[dataset] for a in (residuals.squares, residuals.df))
    else:
        squares, df = residuals.squares[cell], residuals.df[cell]
    # This is the squared normal deviate of the studentized residual, nearly.
    share = np.minimum(ratio(own, squares), 1 - 1e-15)
    deviate = np.where(df >= 3, -(df - 1.5) * np.log1p(-share), 0)
    n_fitted = residuals.fit.count.shape[1] * (1 + len(residuals.covariates))
    cook = ratio(share * df * leverage, n_fitted * (1 - leverage)) * (deviate > 0)
    found, best = Furthest.none(len(residuals.fit.count)), _largest(deviate, dataset, 0)
    pulling = _largest(cook, dataset, _PULLING_DISTANCE)
    found.pulling[dataset[pulling]] = residuals.position[pulling]
    tail = special.betainc((df[best] - 1) / 2, 0.5, 1 - share[best])
    found.position[dataset[best]] = residuals.position[best]
    found.pvalue[dataset[best]] = np.minimum(tail * residuals.fit.count.sum(1)[dataset[best]], 1)
    return found


def _largest(values: np.ndarray, dataset: np.ndarray, least: float) -> np.ndarray:
    """Where each dataset has its largest value, if that is above the least."""
    largest = np.zeros(dataset.max() + 1)
    np.maximum.at(largest, dataset, values)
    return np.flatnonzero((values == largest[dataset]) & (values > least))


def find_outliers(study: Study, options: Options, first: Furthest) -> dict[int, Outliers]:
    """For the datasets that have any."""
    level = false_alarms(study)
    gross = np.flatnonzero(first.pvalue < level).tolist()
    found = {dataset: Outliers([int(first.position[dataset])], [], None) for dataset in gross}
    suspects = np.flatnonzero(first.pvalue < _LENIENCE * level)
    if not suspects.size or not (n_refits := affordable_refits(study)):
        return found
    # Most searches end at the second row. The clearest cases come first.
    suspects = np.sort(suspects[np.argsort(first.pvalue[suspects])[: max(n_refits // 2, 1)]])
    return found | _searched(study, options, suspects, take(first, suspects), level, n_refits)


def _searched(
    study: Study,
    options: Options,
    datasets: np.ndarray,
    last: Furthest,
    level: float,
    n_refits: int,
) -> dict[int, Outliers]:
    found, left_out = dict[int, Outliers](), np.zeros((datasets.size, 0), np.intp)
    pvalues, row, is_gross = np.zeros(left_out.shape), last.position, last.pvalue < level
    while 0 < datasets.size <= n_refits and left_out.shape[1] < MOST_OUTLIERS:
        n_refits -= datasets.size
        left_out = np.column_stack([left_out, row])
        rows, positions = _without(study, datasets, left_out)
        refitted = study.refitted(rows, datasets)
        fit, _, findings = standard_findings(refitted, options, titles={})
        results = {finding.name: finding.result for finding in findings}
        pvalues = np.column_stack([pvalues, results["equal_slopes"].pvalue])
        for i in np.flatnonzero(is_gross).tolist():
            distance = take(results[options.gap_effect], i)
            found[int(datasets[i])] = Outliers(left_out[i].tolist(), pvalues[i].tolist(), distance)
        blocks = residuals_in_blocks(refitted, rows, fit, whole(rows, datasets.size))
        if not n_refits:
            break
        if (residuals := next(blocks, None)) is None:
            return found
        last = furthest(residuals)
        # Later on, a small group has so few rows left that one of them always pulls.
        pulls = (last.pulling >= 0) & np.isin(datasets, list(found)) & (left_out.shape[1] == 1)
        row = positions[np.where(pulls, last.pulling, last.position)]
        state = datasets, left_out, pvalues, row, pulls | (last.pvalue < level)
        datasets, left_out, pvalues, row, is_gross = take(
            state, pulls | (last.pvalue < _LENIENCE * level)
        )
    for dataset in found.keys() & datasets.tolist() if left_out.shape[1] < MOST_OUTLIERS else ():
        found[dataset] = found[dataset]._replace(is_cut_short=True)
    return found


def _without(
    study: Study, datasets: np.ndarray, left_out: np.ndarray
) -> tuple[Encoded, np.ndarray]:
    """The datasets as the subgroups of a table of one outcome, and its rows' first positions."""
    rows, (subgroups, outcomes) = study.rows, np.divmod(datasets, len(study.roles.y))
    own = np.split(np.argsort(rows.segment, stable=True), study.sizes.cumsum()[:-1])
    positions = np.concatenate([own[subgroup] for subgroup in subgroups])
    copy = np.arange(datasets.size, dtype=np.int32).repeat(study.sizes[subgroups])
    y = np.where(
        (positions[:, None] == left_out[copy]).any(1), np.nan, rows.y[outcomes[copy], positions]
    )
    design = jax.tree.map(lambda values: values.take(positions, -1), rows._replace(y=rows.y[:0]))
    return design._replace(y=y[None], segment=copy), positions
