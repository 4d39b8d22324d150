"""`bootstrap=n`: intervals for the slope difference, ANCOVA and the average distance."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._analysis.batches import Part, in_order, padded_datasets
from jaxreg._analysis.finding import Finding
from jaxreg._analysis.options import Options
from jaxreg._analysis.study import Datasets, Study
from jaxreg._core.batching import Operand
from jaxreg._fitting.model import Model
from jaxreg._fitting.rows import Data, Spec
from jaxreg._inference import effects
from jaxreg._inference.gap import Codes
from jaxreg._inference.judging import Effect
from jaxreg._inference.request import Request, Statistic
from jaxreg._resampling.bootstrap import Bootstrap, bootstrap_of
from jaxreg._resampling.draws import as_words
from jaxreg._resampling.resampling import Resampling
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run, run_to_host
from jaxreg._runtime.notices import progress_bar
from jaxreg._runtime.placement import Placement
from jaxreg._tables.encoding import Encoded

_BATCH_ROWS = 2**10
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
        spec.outward(jnp.stack(rows.x, -1)), rows.y[0], rows.group, rows.weights, controls, spec
    )
    statistic = partial(_estimates, pairs)
    return bootstrap_of(key, data, alpha, statistic, resampling, interval, False, None)


def _note(options: Options, limits: Limits, datasets: Datasets, is_compared: np.ndarray) -> str:
    lost = limits.n_degenerate[datasets][is_compared].max(initial=0)
    left_out = (
        f"up to {lost:,} could not be fitted and were left out" if lost else "none was degenerate"
    )
    method = "BCa" if options.interval == "bca" else options.interval
    return (
        f"Bootstrap: {method} intervals from {options.optional['bootstrap']:,} {options.scheme} "
        f"resamples; {left_out}."
    )


def _bootstrap_all(study: Study, options: Options) -> Bootstrap:
    resampling = Resampling(options.scheme, options.optional["bootstrap"], None, Placement())
    # The estimates are the same under every covariance.
    spec, parts = study.sums.spec._replace(covariance="pooled"), []
    resample = bind(_resample, resampling, options.interval, spec, options.request.pairs)
    key = as_words(jax.random.key(options.seed))
    # The host cannot hold the keys of other generators, so those run whole.
    runner = run_to_host if key.dtype == np.uint32 else run
    shared = {"key": Operand(key, ()), "alpha": Operand(options.alpha, ())}
    bar = progress_bar(study.n_datasets, "Bootstrap", study.backend.progress)
    with study.backend.active(), bar as progress:
        for datasets, rows in padded_datasets(
            study.centred_rows(), len(study.subgroups), _BATCH_ROWS
        ):
            parts.append(
                Part(datasets, runner(resample, rows=Operand(rows, datasets.shape), **shared))
            )
            progress.update(len(datasets))
    return options.by_pair(in_order(parts))


def bootstrap_limits(study: Study, options: Options) -> list[Finding]:
    result, findings = _bootstrap_all(study, options), []
    for name in _EFFECTS:
        limits = Limits(*(getattr(result, field)[name] for field in Limits._fields))
        note = partial(_note, options, limits) if name == "ancova" else None
        findings.append(
            Finding(f"{name}_bootstrap", "bootstrap", limits, by_pair=True, beside=name, note=note)
        )
    return findings
