"""`bootstrap=n`: intervals for the slope difference, ANCOVA and the average distance."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import platforms
from jaxreg._core.batching import Operand, operand, take
from jaxreg._core.status import Status, has_numbers
from jaxreg._fitting.design.factors import Factor
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.gap import Codes
from jaxreg._fitting.model import Model
from jaxreg._inference import effects
from jaxreg._inference.request import Request
from jaxreg._inference.t_tests import Effect
from jaxreg._resampling.bootstrap.bootstrap import Bootstrap, BootstrapSettings, BootstrapTask
from jaxreg._resampling.bootstrap.plan import Plan
from jaxreg._resampling.draws import as_words, too_many_lost
from jaxreg._resampling.rounds import Portion
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run_to_host
from jaxreg._runtime.notices import progress_bar
from jaxreg._runtime.padding import bucket
from jaxreg._runtime.placement import Placement
from jaxreg._study.batches import Part, in_order, padded_datasets
from jaxreg._study.finding import Finding
from jaxreg._study.options import Options
from jaxreg._study.study import Study
from jaxreg._tables.encoding import Encoded
from jaxreg._tables.labels import factorize


class Limits(NamedTuple):
    stderr: np.ndarray
    low: np.ndarray
    high: np.ndarray
    n_degenerate: np.ndarray
    status: np.ndarray


def _names(spec: Spec) -> list[str]:
    return sorted(effects.pair_effects(spec).keys() - {"safer_ancova"})


def _effects(pairs: Codes, is_studentized: bool, model: Model) -> dict[str, Effect | Array]:
    request = Request(pairs=pairs).completed(model, None, None, None)
    found = {name: effects.PAIR_EFFECTS[name](model, request) for name in _names(model.spec)}
    return {name: effect if is_studentized else effect.estimate for name, effect in found.items()}


def _resample(
    settings: BootstrapSettings,
    plan: Plan,
    rows: Encoded,
    anchors: Array | None,
    key: Array,
    alpha: Array,
) -> Bootstrap:
    """One dataset's bootstrap."""
    controls = rows.controls.T if plan.spec.n_controls else None
    cluster = None if rows.cluster is None else Factor(rows.cluster, plan.n_clusters)
    x = plan.spec.outward(jnp.stack(rows.x, -1))
    arrays = x, rows.y, rows.group, rows.weights, controls, rows.size, rows.observed, cluster
    task = BootstrapTask(settings, plan, key, None, anchors, alpha, *arrays)
    return task.conclude(task.measure(Portion()))


def _spec_for(study: Study, options: Options) -> Spec:
    spec = study.spec._replace(fits_nested=False)
    return spec if options.interval == "studentized" else spec.classical


def _with_own_clusters(rows: Encoded) -> tuple[Encoded, int]:
    """With each subgroup's clusters numbered from 0, and room for the most that any has."""
    if rows.cluster is None:
        return rows, 0
    if rows.segment.any():
        width = np.int64(rows.cluster.max()) + 2
        unit, keys, _ = factorize(rows.segment * width + (rows.cluster + 1))
        owner = np.array(keys) // width
    else:  # A row without a cluster is in no group, so any number will do.
        unit, owner = np.maximum(rows.cluster, 0), np.zeros(max(rows.cluster.max(), 0) + 1, int)
    own = (np.arange(owner.size) - np.searchsorted(owner, owner)).astype(np.int32)
    return rows._replace(cluster=own[unit]), bucket(own.max() + 1, 16, 2)


def _bootstrap_all(options: Options, study: Study) -> Bootstrap:
    is_studentized = options.interval == "studentized"
    settings = BootstrapSettings(
        bind(_effects, options.request.pairs, is_studentized), options.interval
    )
    (every, n_clusters), parts = _with_own_clusters(study.centred_rows()), []
    plan = Plan(_spec_for(study, options), options.scheme, options.n_resamples, 0, n_clusters)
    anchors = study.centred_anchors()
    bar = progress_bar(study.n_datasets, "Bootstrap", study.backend.progress)
    with study.backend.active(), bar as progress:
        key = np.asarray(as_words(options.key()))
        shared = {"key": Operand(key, ()), "alpha": Operand(options.alpha, ())}
        for datasets, rows in padded_datasets(
            every, len(study.subgroups), 2**16 if platforms.is_accelerator() else 2**10
        ):
            resample = bind(_resample, settings, plan._replace(n_rows=rows.group.shape[-1]))
            own = {
                "rows": Operand(rows, datasets.shape),
                "anchors": operand(take(anchors, datasets), 1),
            }
            in_chunks = partial(run_to_host, resample, **own, **shared)
            parts.append(
                Part(datasets, jax.device_get(Placement().run(resample, in_chunks, own | shared)))
            )
            progress.update(len(datasets))
    return options.by_pair(in_order(parts))


def _limits(result: Bootstrap, name: str, options: Options) -> Limits:
    """One effect's limits, with a status of their own."""
    low, lost = result.low[name], result.n_degenerate[name]
    is_doubtful = too_many_lost(lost, options.n_resamples, options.alpha) | np.isnan(low)
    # An effect lacks an estimate where the fit has failed, or else because a group is missing.
    failure = np.where(has_numbers(result.status), Status.TOO_FEW_ROWS, result.status)
    failure = failure.reshape(-1, *[1] * (low.ndim - 1))
    status = np.select(
        [np.isnan(result.estimate[name]) | (failure == Status.TOO_FEW_CLUSTERS), is_doubtful],
        [failure, Status.LOST_RESAMPLES],
        Status.OK,
    )
    return Limits(result.stderr[name], low, result.high[name], lost, status)


def bootstrap_limits(study: Study, options: Options) -> list[Finding]:
    result = _bootstrap_all(options, study)
    return [
        Finding(
            f"{name}_bootstrap",
            "bootstrap",
            _limits(result, name, options),
            by_pair=True,
            beside=name,
        )
        for name in _names(study.spec)
    ]
