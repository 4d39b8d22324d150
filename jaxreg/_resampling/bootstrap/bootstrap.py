"""Efron's bootstrap: the distribution of T(data) is estimated by that of T(resample)."""

from collections.abc import Callable
from functools import partial
from typing import Unpack

import jax
import numpy as np
from jax import Array

from jaxreg._core import checks
from jaxreg._core.batching import Operand, operand
from jaxreg._core.choices import CurveKind, Interval, Scheme
from jaxreg._core.precision import under_callers_setting
from jaxreg._core.settings import numpy_promotion
from jaxreg._core.types import ArrayLike, PyTree
from jaxreg._fitting.design.arguments import checked_data
from jaxreg._fitting.design.data import Data
from jaxreg._fitting.design.knots import N_KNOTS
from jaxreg._fitting.design.options import ClusterOptions, spelled_out
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.dispatch import fit_any
from jaxreg._fitting.fitted_model import FittedModel, model_from
from jaxreg._fitting.state import Fit
from jaxreg._inference.t_tests import Effect
from jaxreg._resampling import draws
from jaxreg._resampling.bootstrap import intervals
from jaxreg._resampling.bootstrap.plan import checked_plan, run
from jaxreg._resampling.bootstrap.replicates import Bootstrap, BootstrapSettings, BootstrapTask
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.placement import Devices


def _gives_effects(statistic: Callable[[FittedModel], PyTree], data: Data) -> bool:
    """Whether all that it returns has standard errors. It is traced, and not run."""
    with jax.enable_x64(data.dtype == np.float64), numpy_promotion():
        return _shapes_of_effects.eval_shape(statistic, data) is not None


@partial(jax.jit, static_argnums=0)
def _shapes_of_effects(statistic: Callable[[FittedModel], PyTree], data: Data) -> PyTree:
    def of_rows(rows: Rows, anchors: Array | None) -> PyTree:
        values = statistic(model_from(fit_any(data.spec, rows), anchors))
        found = jax.tree.leaves(values, is_leaf=lambda node: isinstance(node, Effect))
        return found if all(isinstance(value, Effect) for value in found) else None

    return data.map(of_rows, anchors=operand(data.anchors, 1))


@spelled_out(covariance=None)
def bootstrap(
    key: Array,
    statistic: Callable[[Fit], PyTree],
    x: ArrayLike,
    y: ArrayLike,
    group: ArrayLike | None = None,
    *,
    focal: ArrayLike | None = None,
    n_resamples: int = 9999,
    scheme: Scheme = "pairs",
    interval: Interval | None = None,
    alpha: float = 0.05,
    n_groups: int = 2,
    multiple: bool = False,
    curve: CurveKind = "line",
    knots: ArrayLike = N_KNOTS,
    keep_replicates: bool = False,
    block_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
    **options: Unpack[ClusterOptions],
) -> Bootstrap:
    """Bootstrap `statistic`, a function from one dataset's `Fit` to an array or pytree.

    Every dataset uses the same key, so a batch equals a loop. Define `statistic` once: a new
    function object compiles again.

    Args:
        key: One JAX random key, such as `jax.random.key(0)`.
        statistic: A JAX function from one dataset's `Fit` to an array or pytree.
        x, y, group, n_groups: As in `fit`.
        focal: In place of `group`, as in `fit_focal`. All its rows are then one group.
        n_resamples: How many resamples to draw.
        scheme: "pairs" draws rows within groups. "residual" keeps x and draws leverage-corrected
            residuals within groups. "wild" keeps each residual at its row and flips its sign.
            With `cluster`, "pairs" draws whole clusters, and "wild" flips a cluster's together.
            Yes/no outcomes and counts take only "pairs", which draws a row with all its trials.
            So does a mixed model, in which a cluster that is drawn twice counts as two.
        interval: By default "studentized" if the statistic returns an `Effect`, or a pytree of
            them, and "jackknife" for plain numbers. That is the estimate plus and minus t times the
            jackknife's error, on the smallest group's units less 2 df. "bca", "percentile" and
            "basic" are too short in small groups or with few clusters.
        covariance: As in `fit`. The default is "robust" for a studentized interval. The others
            need only the estimates, so without `cluster` the statistic gets a pooled fit.
        alpha: One less the confidence level.
        multiple: Whether x has a last axis of covariates, as in `fit_multiple`.
        curve, knots: As in `fit_curve`. Every resample keeps the data's knots.
        keep_replicates: Whether to return every resample's statistic.
        block_size: Resamples in memory at once. It does not change the answer.
        devices: Share the resamples among these devices.
        progress: Whether to show a bar. The default does so on a terminal or in a notebook, for
            long runs.
        options: As in `fit`.

    >>> import jax, jaxreg
    >>> slope_gap = lambda fit: fit.slope[1] - fit.slope[0]
    >>> data = jaxreg.datasets.arrays("whiteside")
    >>> result = jaxreg.bootstrap(jax.random.key(0), jaxreg.slope_difference, *data)
    >>> print(f"{result.estimate:.2f} ({result.low:.2f}, {result.high:.2f})")
    0.12 (0.03, 0.20)
    >>> result = jaxreg.bootstrap(jax.random.key(0), slope_gap, *data)
    >>> print(f"{result.estimate:.2f} ({result.low:.2f}, {result.high:.2f})")
    0.12 (0.04, 0.19)
    """
    key = checks.key(key)
    if not callable(statistic):
        raise TypeError(f"statistic must be a function of a Fit, got {type(statistic).__name__}.")
    data = checked_data(
        x,
        y,
        group,
        options,
        n_groups=n_groups,
        multiple=multiple,
        curve=curve,
        knots=knots,
        focal=focal,
    )
    of_the_model = bind(_of_the_fit, statistic, jax.enable_x64.value)
    if interval is None:
        interval = "studentized" if _gives_effects(of_the_model, data) else "jackknife"
    checks.option("interval", interval, intervals.INTERVALS)
    if interval != "studentized" and options["covariance"] is None:
        is_clustered = data.spec.is_clustered and not data.spec.is_mixed
        data = data if is_clustered else data._replace(spec=data.spec.classical)
    alpha = checks.probability("alpha", alpha)
    plan = checked_plan(
        data, scheme, draws.checked_resamples(n_resamples, alpha, 2), block_size, devices
    )
    settings = BootstrapSettings(of_the_model, interval, bool(keep_replicates))
    task, others = partial(bind, BootstrapTask, settings), {"alpha": Operand(alpha, ())}
    return run(plan, task, key, data, others, progress, settings.n_fits(scheme))


def _of_the_fit(statistic: Callable[[Fit], PyTree], is_x64: bool, model: FittedModel) -> PyTree:
    return under_callers_setting(statistic, is_x64, model.fit())
