"""Running a function of a dataset's resamples on every dataset, in bounded memory."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

from jax import Array

from jaxreg._core import checks
from jaxreg._core.batching import Operand, operand
from jaxreg._core.platforms import sizes
from jaxreg._core.types import PyTree
from jaxreg._fitting.model import Sums
from jaxreg._fitting.rows import Data, Rows
from jaxreg._resampling import draws
from jaxreg._resampling.clusters import ClusterResampler
from jaxreg._resampling.resampler import SCHEMES, Resampler, draws_counts
from jaxreg._runtime.placement import Devices, Placement

T = TypeVar("T")
AnyResampler = Resampler | ClusterResampler
_ROWS_A_MODEL = 128
"""Solving a model takes about as much memory as resampling this many rows."""


def rows_of_work(data: Data) -> int:
    """For one model's statistics. Clustered errors solve one more for each cluster."""
    return _ROWS_A_MODEL * (data.cluster.count if data.cluster and data.spec.is_clustered else 1)


class Resampling(NamedTuple):
    """How to resample. It is fixed while tracing."""

    scheme: str
    n_resamples: int
    block_size: int | None
    placement: Placement

    def run(
        self,
        function: Callable[..., T],
        key: Array,
        data: Data,
        shared: Array | None,
        **others: Operand,
    ) -> T:
        """Call `function(resampler, replicate, *others)` on every dataset.

        `replicate(statistic)` gives a statistic of the `Sums` for every resample.
        """
        rows, datasets = data.y.shape[-1], math.prod(data.shape)
        if data.cluster:
            rows = max(rows, rows_of_work(data), 8 * data.cluster.count)
        at_once = max(sizes().replicates // max(self.n_resamples, rows), 1)
        at_once = min(at_once, datasets, sizes().resampled_datasets)
        by_counts = draws_counts(self.scheme, data.spec, shared is not None)
        cost = rows + 8 * at_once if by_counts else rows * at_once
        block = self.block_size or sizes().resampled_rows // max(cost, 1)

        def for_dataset(rows: Rows, key: Array, shared: Array | None, *rest: PyTree) -> T:
            resampler: AnyResampler = (
                ClusterResampler(rows, data.spec, key)
                if data.cluster
                else Resampler(rows, data.spec, key, shared)
            )
            resampled = resampler.scheme(self.scheme)

            def replicate(statistic: Callable[[Sums], Array]) -> Array:
                return draws.in_blocks(
                    lambda b: statistic(resampled(b)), self.n_resamples, block, self.placement
                )

            return function(resampler, replicate, *rest)

        mapper = partial(self.placement.map_datasets, block=at_once)
        return data.map(
            for_dataset, mapper, key=Operand(key, ()), shared=operand(shared, 1), **others
        )


def checked_scheme(scheme: str, is_clustered: bool) -> str:
    if checks.option("scheme", scheme, SCHEMES) == "residual" and is_clustered:
        raise ValueError(
            'scheme="residual" draws single rows, which would break up the clusters. Use "pairs" '
            'or "wild".'
        )
    return scheme


def checked_resampling(
    data: Data, scheme: str, n_resamples: int, block_size: int | None, devices: Devices
) -> Resampling:
    if data.y.shape[-1] == 0:
        raise ValueError("There are no rows to resample.")
    placement = Placement.of(devices, **data.operands())
    return Resampling(
        checked_scheme(scheme, data.cluster is not None),
        n_resamples,
        draws.checked_block(block_size),
        placement,
    )
