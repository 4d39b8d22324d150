"""Freedman-Lane permutation tests with a studentised statistic, and their max-T adjustment.

p = (1 + the permutations with F* >= F) / (1 + B)
"""

import math
from functools import partial
from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import checks, platforms
from jaxreg._core.batching import Operand, batch_shape, operand
from jaxreg._core.choices import CurveKind, Hypothesis
from jaxreg._core.types import AnyArray, ArrayLike
from jaxreg._fitting.design.arguments import RowOptions, check_indexes, checked_data, spelled_out
from jaxreg._fitting.design.curves import N_KNOTS
from jaxreg._fitting.design.data import Data
from jaxreg._resampling import draws
from jaxreg._resampling.permutation.freedman_lane import (
    RATIOS,
    PermutationPlan,
    Permutations,
    PermutationTest,
)
from jaxreg._resampling.permutation.statistics import is_refitted
from jaxreg._resampling.rounds import Job
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import is_on_host
from jaxreg._runtime.padding import bucket
from jaxreg._runtime.placement import Devices, Placement, either, on_either_engine

_MAX_RESAMPLES = 2 * 10**9
"""They are counted in 32 bits."""
_WORTH_PREPARING = 128
"""Preparing complete outcomes takes as long as some 40 permutations of them."""


@on_either_engine()
def _lack_rows(data: Data, outcomes: AnyArray) -> Array:
    """Which outcomes are missing in a row that any dataset's design uses."""
    used = data.map(lambda rows: rows.used(data.spec.n_groups))
    is_lacking = (jnp.isnan(outcomes) & used[..., None, :]).any(-1)
    return is_lacking.reshape(-1, outcomes.shape[-2]).any(0)


def _nanoseconds(data: Data, n_outcomes: int, n_incomplete: int) -> float:
    """For one permutation: the sort, the products with the design, and the designs of their own."""
    spec, n_rows = data.spec, data.y.shape[-1]
    size = spec.n_groups * (1 + spec.n_covariates) + spec.n_controls
    each = n_rows * (3 + size / 5) if is_refitted(spec) else n_rows * size / 20
    return 80 * n_rows + n_outcomes * (50 + each) + n_incomplete * (n_rows + size) * size * 3


def _run(
    key: Array,
    data: Data,
    outcomes: AnyArray | None,
    hypothesis: str,
    n_resamples: int,
    block_size: int | None,
    devices: Devices,
    progress: bool | None,
) -> PermutationTest:
    if data.y.shape[-1] == 0:
        raise ValueError("There are no rows to permute.")
    operands = {"outcomes": operand(outcomes, 2), **data.operands()}
    n_outcomes = 1 if outcomes is None else outcomes.shape[-2]
    platform = platforms.holding(operands)
    fitting = draws.rows_at_once(platform) // (data.y.shape[-1] * n_outcomes)
    most = 2**14 if platform.is_accelerator else 64
    at_once = max(min(math.prod(batch_shape(operands)), most, fitting), 1)
    settings = PermutationPlan(
        data.spec,
        checks.option("hypothesis", hypothesis, RATIOS),
        checks.count("n_resamples", n_resamples, 1, _MAX_RESAMPLES),
        draws.checked_block(block_size),
        Placement.of(devices, **operands),
        at_once,
    )
    key, task = checks.key(key), bind(Permutations, settings)

    def run(incomplete: np.ndarray | None) -> PermutationTest:
        cost = _nanoseconds(data, n_outcomes, 0 if incomplete is None else len(incomplete))
        job = Job(task, settings.placement, at_once, settings.n_resamples, cost, is_counting=True)
        if incomplete is None and n_outcomes > 1 and not is_refitted(data.spec):
            job = job._replace(fewest=_WORTH_PREPARING)
        given = {
            "key": Operand(key, ()),
            "anchors": operand(data.anchors, 1),
            "outcomes": operands["outcomes"],
        }
        return job.run(given | {"incomplete": Operand(incomplete, ())} | operands, progress)

    if outcomes is None or (is_on_host(outcomes) and not np.isnan(np.asarray(outcomes)).any()):
        return run(None)
    if checks.is_traced(is_lacking := _lack_rows(data, outcomes)):
        every = np.arange(n_outcomes, dtype=np.int32)
        return either(is_lacking.any(), partial(run, every), partial(run, None))
    which = np.flatnonzero(is_lacking).astype(np.int32)
    # Repeating some lets nearby numbers of them share a program.
    return run(np.resize(which, min(bucket(len(which), 4, 2), n_outcomes)) if len(which) else None)


@spelled_out()
def permutation_test(
    key: Array,
    x: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    *,
    hypothesis: Hypothesis = "equal_lines",
    n_resamples: int = 9999,
    n_groups: int = 2,
    multiple: bool = False,
    curve: CurveKind = "line",
    knots: ArrayLike = N_KNOTS,
    block_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
    **options: Unpack[RowOptions],
) -> PermutationTest:
    """Permute the null model's residuals (Freedman and Lane 1983) and recompute a robust F.

    By default each residual is scaled by its group's spread, and the statistic is that of `fit`'s
    default. That holds the size when the variance differs between the groups or changes with x.

    Args:
        key: One JAX random key, such as `jax.random.key(0)`.
        x, y, group, n_groups: As in `fit`.
        hypothesis: "equal_lines", "equal_slopes" or "ancova".
        n_resamples: How many resamples to draw.
        covariance: As in `fit`, but not "CR1" or "CR3": permuting rows would break up clusters.
        multiple: Whether x has a last axis of covariates, as in `fit_multiple`.
        curve, knots: As in `fit_curve`.
        block_size, devices, progress: As in `bootstrap`.
        options: As in `fit`.

    >>> import jax, jaxreg
    >>> data = jaxreg.datasets.arrays("whiteside")
    >>> print(jaxreg.permutation_test(jax.random.key(0), *data, n_resamples=999).pvalue)
    0.001
    """
    data = checked_data(
        x, y, group, options, n_groups=n_groups, multiple=multiple, curve=curve, knots=knots
    )
    return _run(key, data, None, hypothesis, n_resamples, block_size, devices, progress)


@spelled_out()
def westfall_young(
    key: Array,
    x: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    *,
    hypothesis: Hypothesis = "equal_lines",
    n_resamples: int = 9999,
    n_groups: int = 2,
    multiple: bool = False,
    curve: CurveKind = "line",
    knots: ArrayLike = N_KNOTS,
    block_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
    **options: Unpack[RowOptions],
) -> PermutationTest:
    """`permutation_test` for outcomes y (..., outcomes, rows) that share their rows.

    `adjusted_pvalue` is the step-down max-T adjustment (Westfall and Young 1993). It controls the
    family-wise error, and costs less power than Holm's when the outcomes are correlated.

    Args:
        key: One JAX random key, such as `jax.random.key(0)`.
        x, group, n_groups: As in `fit`.
        y: The outcomes, (..., outcomes, rows).
        hypothesis, covariance: As in `permutation_test`.
        n_resamples: How many resamples to draw.
        multiple: Whether x has a last axis of covariates, as in `fit_multiple`.
        curve, knots: As in `fit_curve`.
        block_size, devices, progress: As in `bootstrap`.
        options: As in `fit`.

    >>> import jax, jaxreg
    >>> x, y, group = jaxreg.datasets.arrays("whiteside")
    >>> result = jaxreg.westfall_young(jax.random.key(0), x, [y, y**2], group, n_resamples=999)
    >>> print(result.adjusted_pvalue)
    [0.001 0.001]
    """
    check_indexes(multiple, options, x=x, y=y, group=group)
    outcomes = checks.array("y", y)
    if outcomes.ndim < 2 or outcomes.shape[-2] == 0:
        raise ValueError(f"y must have shape (..., outcomes, rows), got {outcomes.shape}.")
    stand_in = np.zeros(outcomes.shape[-1], checks.float_type(outcomes))
    data = checked_data(
        x, stand_in, group, options, n_groups=n_groups, multiple=multiple, curve=curve, knots=knots
    )
    return _run(key, data, outcomes, hypothesis, n_resamples, block_size, devices, progress)
