"""How a bootstrap is run: its scheme, what its outcomes share, and how much is done at once."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, TypeVar, cast, get_args

import numpy as np
from jax import Array

from jaxreg._core import checks, platforms
from jaxreg._core.batching import Operand, Operands, batch_shape, operand
from jaxreg._core.choices import Scheme
from jaxreg._core.text import option
from jaxreg._fitting.design.data import Data
from jaxreg._fitting.design.rows import Rows, as_codes
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.dispatch import fit_any
from jaxreg._fitting.fitted_model import FittedModel, model_from
from jaxreg._fitting.state import FitState
from jaxreg._resampling import draws
from jaxreg._resampling.bootstrap.pairs import ClusterPairs, Pairs, is_counted, n_terms
from jaxreg._resampling.bootstrap.residuals import FixedDesign
from jaxreg._resampling.rounds import Job, Portion, Task
from jaxreg._runtime.placement import Devices, Placement, common_mask, either, on_either_engine

T = TypeVar("T")
SCHEMES = get_args(Scheme)
_ROWS_A_MODEL = 128
"""Solving a model takes about as much memory as resampling this many rows."""
_MOST_ON_A_CPU = 256
"""Datasets at once."""
_WINDOWS = 16
"""The largest group's rows are rounded up to one of this many shares of all."""


class Plan(NamedTuple):
    """A bootstrap's scheme and sizes, from which its blocks follow. It is fixed while tracing."""

    spec: Spec
    scheme: str
    n_resamples: int
    n_rows: int
    n_clusters: int = 0
    placement: Placement = Placement()
    block_size: int | None = None
    at_once: int = 1
    """Datasets."""
    window: int | None = None
    """If outcomes share their rows, at least as many as the largest group has."""

    @property
    def is_counted(self) -> bool:
        # NumPy fuses nothing, so it is always quicker by counts.
        prefers_counts = self.window is not None or platforms.current() == platforms.NUMPY
        is_of_rows = self.scheme == "pairs" and not self.n_clusters
        return is_of_rows and is_counted(self.spec, self.window or self.n_rows, prefers_counts)

    @property
    def rows_a_model(self) -> int:
        """Clustered errors solve one more model for each cluster."""
        size = max(_ROWS_A_MODEL, n_terms(self.spec)[0] * self.spec.n_groups)
        return size * (self.n_clusters if self.spec.is_clustered else 1)

    @property
    def rows_a_refit(self) -> int:
        """An iterative fit reads its rows again, where least squares has sums to update."""
        width = self.spec.n_groups * (1 + self.spec.n_covariates + self.spec.n_controls)
        return self.rows_a_model + self.spec.traits.searches * self.n_rows * width

    def _load(self) -> tuple[int, int]:
        """One resample's work in rows: what its outcomes share, and each one's own."""
        spec, (of_design, of_outcome) = self.spec, n_terms(self.spec)
        if spec.traits.searches:
            return 0, self.rows_a_refit
        if self.n_clusters and self.scheme == "pairs":
            return 0, max(self.rows_a_model, self.n_clusters * spec.n_groups * of_design)
        if self.is_counted and self.window:
            return self.n_rows + self.rows_a_model, 2 * of_outcome + 2
        is_refitted = self.scheme == "pairs" and not self.is_counted
        return 0, self.n_rows * (1 + is_refitted * spec.n_controls) + self.rows_a_model

    def block(self, n_fits: int) -> int:
        """How many resamples are in memory together, if each is fitted this many times."""
        shared, own = self._load()
        load = shared + own * self.at_once * n_fits
        return self.block_size or draws.rows_at_once() // load

    @property
    def nanoseconds(self) -> float:
        """For one resample of one dataset."""
        shared, own = self._load()
        of_design, of_outcome = n_terms(self.spec)
        products = self.n_rows * (of_outcome + of_design / (self.at_once if self.window else 1))
        speed = 15 if self.spec.needs_residuals or self.n_clusters else 5
        speed = 50 if self.spec.traits.searches else speed
        return speed * (shared / self.at_once + own) + self.is_counted * products / 20

    def for_datasets(self, n_datasets: int, platform: platforms.Platform) -> "Plan":
        tabled = self.is_counted * self.spec.n_groups * (self.window or self.n_rows)
        tabled *= n_terms(self.spec)[1] if self.window else sum(n_terms(self.spec))
        largest = max(self.n_resamples, self.n_rows, self._load()[1], tabled // 8)
        most = n_datasets if platform.is_accelerator else min(n_datasets, _MOST_ON_A_CPU)
        at_once = min(platforms.in_memory(512, platform) // largest, most)
        return self._replace(at_once=max(at_once, 1))


class Resamples:
    """One dataset's resamples. `shared` is the mask of used rows, if the plan has a window."""

    def __init__(
        self, plan: Plan, rows: Rows, key: Array, shared: Array | None, anchors: Array | None = None
    ) -> None:
        self._anchors = anchors
        self.plan, self.state, self._key = plan, fit_any(plan.spec, rows), key
        self.units = (
            ClusterPairs(rows, self.state, key)
            if rows.cluster
            else Pairs(rows, self.state, key, shared, plan.window or plan.n_rows)
        )

    def model(self, state: FitState) -> FittedModel:
        return model_from(state, self._anchors)

    @cached_property
    def fixed_design(self) -> FixedDesign:
        return FixedDesign(self.units.rows, self.state)

    def of_scheme(self) -> Callable[[Array], FitState]:
        """The function from a resample's number to its fit."""
        if self.plan.scheme == "wild":
            return self.fixed_design.flipped(self.units.signs())
        if isinstance(self.units, ClusterPairs):
            return self.units.resamples()
        if self.plan.scheme == "pairs":
            return self.units.resamples(self.plan.is_counted)
        return self.fixed_design.drawn(self.units.strata, self._key)

    def each(self, function: Callable[[Array], T], portion: Portion, n_fits: int = 1) -> T:
        """`function` of the numbers of this portion's resamples, along a new last axis."""
        plan, (first, count) = self.plan, portion.of(self.plan.n_resamples)
        block = plan.block(n_fits)
        return draws.in_blocks(lambda b: function(first + b), count, block, plan.placement)

    def jackknifed(self, statistic: Callable[[FitState], T], portion: Portion) -> T:
        """The same for this portion of the rows or clusters, without each in turn."""
        plan, without = self.plan, self.units.jackknife()
        first, count = portion.of(n_units := self.units.strata.codes.size)
        load = plan.rows_a_refit * (1 + plan.at_once // (8 if plan.window else 1))
        block = draws.rows_at_once() // load

        def left_out(unit: Array) -> T:
            return statistic(without((first + unit) % n_units))

        return draws.in_blocks(left_out, count, block, Placement())


def checked_scheme(scheme: str, spec: Spec, is_clustered: bool) -> str:
    if checks.option("scheme", scheme, SCHEMES) != "pairs":
        spec.require_least_squares(
            option("scheme", scheme),
            f"Its values of y would be impossible. Use {option('scheme', 'pairs')}.",
        )
        spec.require_fixed_effects(
            option("scheme", scheme), f"Use {option('scheme', 'pairs')}, which draws clusters."
        )
    if scheme == "residual" and is_clustered:
        raise ValueError(
            'scheme="residual" draws single rows, which would break up the clusters. Use "pairs" '
            'or "wild".'
        )
    return scheme


def checked_plan(
    data: Data, scheme: str, n_resamples: int, block_size: int | None, devices: Devices
) -> Plan:
    if data.y.shape[-1] == 0:
        raise ValueError("There are no rows to resample.")
    return Plan(
        data.spec,
        checked_scheme(scheme, data.spec, data.cluster is not None),
        n_resamples,
        data.y.shape[-1],
        data.cluster.count if data.cluster else 0,
        Placement.of(devices, **data.operands()),
        draws.checked_block(block_size),
    )


@on_either_engine()
def _shared_rows(data: Data) -> tuple[Array, Array, Array]:
    """The rows that any outcome uses, whether all use them all, and the largest group's size."""
    n_groups, shape = data.spec.n_groups, batch_shape(data.design_operands())
    used = data.map(lambda rows: rows.used(n_groups))
    shared, agree = common_mask(used, shape)
    group = as_codes(cast(Array, data.group), n_groups)
    is_member = group[..., None, :] == np.arange(n_groups, dtype=np.int32)[:, None]
    return shared, agree, (is_member & shared[..., None, :]).sum(-1).max(initial=1)


def run(
    plan: Plan,
    task: Callable[[Plan], Callable[..., Task[T]]],
    key: Array,
    data: Data,
    others: Operands,
    progress: bool | None,
    n_fits: int = 1,
) -> T:
    """`task(plan)` takes one dataset's key, shared rows, anchors, `others` and arrays."""

    def with_rows(shared: Array | None, window: int | None) -> T:
        common = {"key": Operand(key, ()), "shared": operand(shared, 1)}
        operands = common | {"anchors": operand(data.anchors, 1)} | others | data.operands()
        n_datasets = math.prod(batch_shape(operands))
        sized = plan._replace(window=window).for_datasets(n_datasets, platforms.holding(operands))
        cost = sized.nanoseconds * n_fits
        job = Job(task(sized), plan.placement, sized.at_once, plan.n_resamples, cost)
        return job.run(operands, progress)

    has_own_rows = batch_shape(data.design_operands()) == data.shape or 0 in data.shape
    has_own_rows |= data.spec.traits.searches
    if has_own_rows or data.cluster or plan.placement.datasets is not None:
        return with_rows(None, None)
    shared, agree, largest = _shared_rows(data)
    step = -(-plan.n_rows // _WINDOWS)
    window = plan.n_rows if checks.is_traced(largest) else -(-int(largest) // step) * step
    return either(agree, partial(with_rows, shared, window), partial(with_rows, None, None))
