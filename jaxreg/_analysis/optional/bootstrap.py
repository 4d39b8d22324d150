"""`bootstrap=n`: intervals for the slope difference, ANCOVA and the average distance."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._analysis.batches import Part, in_order, padded_datasets
from jaxreg._analysis.finding import Finding
from jaxreg._analysis.options import Options
from jaxreg._analysis.study import Datasets, Study
from jaxreg._core.batching import Operand, take
from jaxreg._core.platforms import sizes
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import counted
from jaxreg._fitting.model import Model
from jaxreg._fitting.rows import Data, Spec
from jaxreg._inference import effects
from jaxreg._inference.gap import Codes
from jaxreg._inference.judging import Effect
from jaxreg._inference.request import Request, Statistic
from jaxreg._resampling.bootstrap import Bootstrap, bootstrap_of
from jaxreg._resampling.draws import as_words, too_many_lost
from jaxreg._resampling.resampling import Resampling
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run_to_host
from jaxreg._runtime.notices import progress_bar
from jaxreg._runtime.placement import Placement
from jaxreg._tables.encoding import Encoded

_EFFECTS: dict[str, Statistic[Effect]] = {
    "ancova": effects.ancova_of,
    "average_distance": effects.average_distance_of,
    "slope_difference": effects.slope_differences_of,
}


class Limits(NamedTuple):
    stderr: np.ndarray
    low: np.ndarray
    high: np.ndarray
    n_degenerate: np.ndarray
    status: np.ndarray


def _estimates(pairs: Codes, model: Model) -> dict[str, Array]:
    request = Request(pairs=pairs).completed(model, None, None, None)
    return {name: effect(model, request).estimate for name, effect in _EFFECTS.items()}


def _resample(
    resampling: Resampling,
    interval: str,
    spec: Spec,
    pairs: Codes,
    rows: Encoded,
    key: Array,
    alpha: Array,
) -> Bootstrap:
    """One dataset's bootstrap."""
    controls = jnp.stack(rows.controls, -1) if rows.controls else None
    data = Data(
        spec.outward(jnp.stack(rows.x, -1)), rows.y, rows.group, rows.weights, controls, spec
    )
    statistic = partial(_estimates, pairs)
    return bootstrap_of(key, data, alpha, statistic, resampling, interval, False, None)


def _note(options: Options, every: list[Limits], datasets: Datasets) -> str:
    method = "BCa" if options.interval == "bca" else options.interval
    asked = f"{method} intervals from {options.optional['bootstrap']:,} {options.scheme} resamples"
    lost, n_doubtful = 0, 0
    for limits in take(every, datasets):
        lost = limits.n_degenerate[has_numbers(limits.status)].max(initial=lost)
        n_doubtful += (limits.status == Status.LOST_RESAMPLES).sum()
    if not lost:
        return f"Bootstrap: {asked}; none was degenerate."
    text = f"Bootstrap: {asked}; up to {lost:,} could not be fitted and were left out."
    if n_doubtful:
        text += (
            f" Warning: that is too many for {counted(n_doubtful, 'interval')}, which cannot be "
            "trusted and may be far too narrow. Use the t interval"
            + (', or scheme "residual" or "wild".' if options.scheme == "pairs" else ".")
        )
    return text


def _bootstrap_all(study: Study, options: Options) -> Bootstrap:
    resampling = Resampling(options.scheme, options.optional["bootstrap"], None, Placement())
    # The estimates are the same under every covariance.
    spec, parts = study.sums.spec._replace(covariance="pooled"), []
    resample = bind(_resample, resampling, options.interval, spec, options.request.pairs)
    bar = progress_bar(study.n_datasets, "Bootstrap", study.backend.progress)
    with study.backend.active(), bar as progress:
        key = np.asarray(as_words(options.key()))
        shared = {"key": Operand(key, ()), "alpha": Operand(options.alpha, ())}
        for datasets, rows in padded_datasets(
            study.centred_rows(), len(study.subgroups), sizes().table_resampled_rows
        ):
            parts.append(
                Part(datasets, run_to_host(resample, rows=Operand(rows, datasets.shape), **shared))
            )
            progress.update(len(datasets))
    return options.by_pair(in_order(parts))


def _limits(result: Bootstrap, name: str, options: Options) -> Limits:
    """One effect's limits, with a status of their own."""
    low, lost = result.low[name], result.n_degenerate[name]
    is_doubtful = too_many_lost(lost, options.optional["bootstrap"], options.alpha) | np.isnan(low)
    # An effect lacks an estimate where the fit has failed, or else because a group is missing.
    failure = np.where(has_numbers(result.status), Status.TOO_FEW_ROWS, result.status)
    status = np.select(
        [np.isnan(result.estimate[name]), is_doubtful],
        [failure.reshape(-1, *[1] * (low.ndim - 1)), Status.LOST_RESAMPLES],
        Status.OK,
    )
    return Limits(result.stderr[name], low, result.high[name], lost, status)


def bootstrap_limits(study: Study, options: Options) -> list[Finding]:
    result = _bootstrap_all(study, options)
    every = [_limits(result, name, options) for name in _EFFECTS]
    note = partial(_note, options, every)
    return [
        Finding(
            f"{name}_bootstrap",
            "bootstrap",
            limits,
            by_pair=True,
            has_own_status=True,
            beside=name,
            note=note if name == "ancova" else None,
        )
        for name, limits in zip(_EFFECTS, every)
    ]
