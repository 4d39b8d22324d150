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
from jaxreg._resampling.resampler import SCHEMES, Resampler, draws_counts
from jaxreg._runtime.placement import Devices, Placement

T = TypeVar("T")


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
        at_once = max(sizes().replicates // max(self.n_resamples, rows), 1)
        at_once = min(at_once, datasets, sizes().resampled_datasets)
        by_counts = draws_counts(self.scheme, data.spec, shared is not None)
        cost = rows + 8 * at_once if by_counts else rows * at_once
        block = self.block_size or sizes().resampled_rows // max(cost, 1)

        def for_dataset(rows: Rows, key: Array, shared: Array | None, *rest: PyTree) -> T:
            resampler = Resampler(rows, data.spec, key, shared)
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


def checked_resampling(
    data: Data, scheme: str, n_resamples: int, block_size: int | None, devices: Devices
) -> Resampling:
    if data.y.shape[-1] == 0:
        raise ValueError("There are no rows to resample.")
    placement = Placement.of(devices, **data.operands())
    return Resampling(
        checks.option("scheme", scheme, SCHEMES),
        n_resamples,
        draws.checked_block(block_size),
        placement,
    )
