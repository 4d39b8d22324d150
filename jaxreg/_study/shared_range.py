"""The average gap where both groups have data, for pairs whose usual average extrapolates."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.batching import Operand, take
from jaxreg._core.status import has_numbers
from jaxreg._fitting.estimates.gap import Gap, for_pairs
from jaxreg._fitting.fitted_model import model_from
from jaxreg._fitting.state import FitState
from jaxreg._inference.multiplicity.families import multiplicity_of
from jaxreg._inference.request import Request
from jaxreg._inference.t_tests import Effect, t_test
from jaxreg._runtime.engine import run_to_host
from jaxreg._study.findings import Findings

LEAST_RANGE = 0.8
"""Curves whose data cover this share of the whole range of x extrapolate little."""


class Averages(NamedTuple):
    """For each pair of one dataset."""

    effects: Effect
    """The average distance, or in its place the average gap over the range that the pair shares."""
    is_replaced: np.ndarray


def _gaps_at(state: FitState, request: Request, covariates: Array) -> Effect:
    """Each pair's gap at its own values of the model's covariates."""
    model = model_from(state)
    request = request.completed(model, None, None, None)
    rule = multiplicity_of(model.lines, request).at(covariates)

    def of_pair(gap: Gap, own: Array) -> Effect:
        return t_test(gap.at(own), jnp.full_like(gap.level, jnp.nan), rule, request.alpha)

    return for_pairs(of_pair, model.gaps(request.pairs), covariates)


def _shared_means(findings: Findings, dataset: int, ends: np.ndarray) -> tuple[np.ndarray, ...]:
    """The covariates' means in each range, (pairs, r), and each range's share of the weight."""
    study, rows = findings.study, findings.study.rows
    used = np.flatnonzero(study.rows_of(dataset) & findings.is_fitted[dataset][rows.group])
    if not used.size:
        return np.zeros((len(ends), len(rows.x))), np.zeros(len(ends))
    used = used[np.argsort(study.x[0][used])]
    x, weight = study.x[0][used], study.row_weights[used]
    first, last = np.searchsorted(x, ends[:, 0]), np.searchsorted(x, ends[:, 1], "right")

    def sums(values: np.ndarray) -> np.ndarray:
        running = np.append(0, np.cumsum(weight * values))
        return running[last] - running[first]

    weights = sums(np.ones(x.size))
    means = [
        c[used[0]] + sums(c[used] - c[used[0]]) / np.where(weights > 0, weights, 1) for c in rows.x
    ]
    return np.stack(means, -1), weights / weight.sum()


def leading_averages(findings: Findings, dataset: int) -> Averages:
    """An average is replaced if it is mostly extrapolation.

    For lines that is so if the mean x lies beyond a group's data. For curves that bend it is so if
    most rows do, or if those rows double its error, or move it by more than its own size.
    """
    study, options = findings.study, findings.options
    usual: Effect = take(findings.leading("average_distance"), dataset)
    as_it_is = Averages(usual, np.zeros(len(options.pairs), bool))
    if not study.spec.has_one_x or not study.has_rows:
        return as_it_is
    spans = np.array([study.observed(dataset, [g])[0] for g in range(len(study.groups))])
    ends = np.stack([spans[options.pairs, 0].max(1), spans[options.pairs, 1].min(1)], -1)
    if study.spec.bends:
        is_short = np.diff(ends)[:, 0] < LEAST_RANGE * np.ptp(study.observed(dataset))
    else:
        is_short = (np.ravel(usual.at) < ends[:, 0]) | (np.ravel(usual.at) > ends[:, 1])
    if not (is_replaced := is_short & (ends[:, 0] < ends[:, 1]) & has_numbers(usual.status)).any():
        return as_it_is
    means, share = _shared_means(findings, dataset, ends)
    is_replaced &= share > 0  # A sample may have no row there.
    shared = _evaluated(findings, dataset, means)
    if study.spec.bends:
        moved = np.abs(usual.estimate - shared.estimate)
        is_moved = moved > np.maximum(np.abs(shared.estimate), 2 * shared.stderr)
        is_replaced &= (share < 0.5) | (usual.stderr > 2 * shared.stderr) | is_moved
    return Averages(jax.tree.map(partial(np.where, is_replaced), shared, usual), is_replaced)


def _evaluated(findings: Findings, dataset: int, means: np.ndarray) -> Effect:
    study, options = findings.study, findings.options
    request = options.family_request or Request(options.alpha)
    with study.backend.for_statistics().active():
        effects = run_to_host(
            _gaps_at,
            fit=take(study.state, [dataset]).operand(),
            request=Operand(request, ()),
            covariates=Operand(means[0] if options.is_one_pair else means, ()),
        )
    return take(options.by_pair(effects), 0)
