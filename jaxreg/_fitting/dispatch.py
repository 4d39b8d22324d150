"""The choice of an estimator, and of how it fits a batch: as outcomes of one design, if it can."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxreg._core.batching import Operand, batch_shape, operand, take
from jaxreg._core.platforms import holding, tracing_for
from jaxreg._core.types import PyTree
from jaxreg._fitting.design import traits
from jaxreg._fitting.design.data import Data
from jaxreg._fitting.design.rows import Rows, rows_of
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimator import Estimator, Sharing
from jaxreg._fitting.generalized.fitting import MAXIMUM_LIKELIHOOD
from jaxreg._fitting.generalized_mixed.fitting import QUADRATURE
from jaxreg._fitting.least_squares.fitting import LEAST_SQUARES
from jaxreg._fitting.mixed.fitting import REML
from jaxreg._fitting.moments.moments import Controls, Moments
from jaxreg._fitting.state import FitState, run_on_state
from jaxreg._fitting.survival.fitting import PARTIAL_LIKELIHOOD
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import is_on_host
from jaxreg._runtime.reading import (
    Reader,
    Stages,
    length_for,
    read_outcomes,
    read_to_host,
    rows_at,
    run_on_rows,
)

T = TypeVar("T")
_VIEWED_BYTES = 2**22
"""Past this, a design's moments are not copied for each outcome, but held as a NumPy view."""
_ESTIMATORS = {
    traits.LEAST_SQUARES: LEAST_SQUARES,
    traits.MAXIMUM_LIKELIHOOD: MAXIMUM_LIKELIHOOD,
    traits.REML: REML,
    traits.QUADRATURE: QUADRATURE,
    traits.PARTIAL_LIKELIHOOD: PARTIAL_LIKELIHOOD,
}


def estimator_of(spec: Spec) -> Estimator:
    return _ESTIMATORS[spec.traits]


def fit_any(spec: Spec, rows: Rows) -> FitState:
    """One dataset's fit, by whichever estimator."""
    return estimator_of(spec).fit(spec, rows)


def reader_of(data: Data, function: Callable[[Spec, Rows], PyTree] = fit_any) -> Reader:
    """For the engine, from a function of one dataset's spec and rows."""
    with tracing_for(holding(data)):
        width = 0 if data.spec.is_plain else data.spec.values_a_row(data.absorbed)
    return Reader(bind(_read, function, data.spec), width)


def _read(function: Callable[[Spec, Rows], T], spec: Spec, *arrays: PyTree) -> T:
    return function(spec, rows_of(spec, *arrays))


def _read_design(sharing: Sharing, spec: Spec, dtype: np.dtype, *arrays: PyTree) -> PyTree:
    return sharing.design(spec, rows_of(spec, *arrays, dtype=dtype))


def _stages(data: Data, sharing: Sharing) -> Stages:
    ways = tuple(bind(way, data.spec) for way in sharing.ways)
    return Stages(bind(_read_design, sharing, data.spec, data.dtype), ways, sharing.seldom_fails)


def _without_controls(
    way: Callable[..., tuple[FitState, Array]], design: PyTree, y: Array
) -> tuple[FitState, Array]:
    state, holds = way(design, y)
    return state._replace(controls=None), holds


class DistinctControls(NamedTuple):
    """The controls' moments Z'WZ of many datasets, with each distinct one held once."""

    values: Controls
    """Along one first axis."""
    position: np.ndarray
    """Each dataset's."""

    def for_each(self) -> Controls:
        """If all the datasets along an axis have the same, a view repeats it."""
        shape = (position := self.position).shape
        for axis in range(position.ndim):
            first = position.take([0], axis)
            position = first if (position == first).all() else position
        chosen = take(self.values, position)
        return jax.tree.map(lambda a: np.broadcast_to(a, shape + a.shape[len(shape) :]), chosen)


class HostState(NamedTuple):
    """Many datasets' `FitState` in NumPy arrays, with the controls' moments apart."""

    state: FitState
    controls: DistinctControls | None

    @staticmethod
    def of(state: FitState) -> "HostState":
        if state.controls is None:
            return HostState(state, None)
        position = np.arange(math.prod(state.shape)).reshape(state.shape)
        controls = DistinctControls(_flat(state.controls, position.ndim), position)
        return HostState(state._replace(controls=None), controls)

    def all_moments(self) -> Moments:
        controls = None if self.controls is None else self.controls.for_each()
        return self.state._replace(controls=controls).all_moments()

    def with_fits(self, datasets: tuple[np.ndarray, ...], fits: FitState) -> "HostState":
        """With these in place of some datasets' own."""
        state = jax.tree.map(partial(_replaced, datasets), self.state, fits._replace(controls=None))
        if self.controls is None:
            return HostState(state, None)
        values, position = self.controls
        position[datasets] = len(values.with_x) + np.arange(datasets[0].size)
        values = jax.tree.map(lambda *parts: np.concatenate(parts), values, fits.controls)
        return HostState(state, DistinctControls(values, position))

    def flattened(self) -> "HostState":
        """With one axis of datasets."""
        controls = self.controls and self.controls._replace(position=self.controls.position.ravel())
        return HostState(_flat(self.state, len(self.state.shape)), controls)


def _flat(tree: T, n_axes: int) -> T:
    return jax.tree.map(
        lambda a: np.reshape(a, (math.prod(a.shape[:n_axes]), *a.shape[n_axes:])), tree
    )


def state_on_host(data: Data) -> HostState:
    """Only the outcomes for which one way of sharing their design fails are fitted by the next."""
    rows, sharing = data.operands(), estimator_of(data.spec).sharing(data)
    if sharing is None:
        return HostState.of(read_to_host(reader_of(data).general, rows))
    stages, designs = _stages(data, sharing), batch_shape(data.design_operands())
    length = length_for(rows)
    controls, design = read_to_host(stages.design, data.design_operands(), length)
    first_way = bind(_without_controls, stages.ways[0])
    state, holds = read_outcomes(first_way, Operand(design, designs), rows["y"], length)
    position = np.arange(math.prod(designs)).reshape(designs)
    stored = HostState(state, None)
    if controls is not None:
        position = np.broadcast_to(position, data.shape).copy()
        stored = HostState(state, DistinctControls(_flat(controls, len(designs)), position))

    failed = np.nonzero(~np.asarray(holds))
    # With several designs, each outcome would need a copy of its own.
    for way in stages.ways[1:] if position.max(initial=0) == 0 else ():
        if failed[0].size:
            y = np.broadcast_to(np.asarray(data.y), (*data.shape, data.y.shape[-1]))[failed]
            only_design = Operand(take(design, (0,) * len(designs)), ())
            again, holds = read_outcomes(way, only_design, operand(y, 1), length)
            stored = stored.with_fits(take(failed, holds), take(again, holds))
            failed = take(failed, ~holds)
    if failed[0].size:
        stored = stored.with_fits(
            failed, read_to_host(reader_of(data).general, rows_at(rows, failed))
        )
    return stored


def _replaced(positions: tuple[np.ndarray, ...], whole: Array, part: np.ndarray) -> np.ndarray:
    values = np.require(whole, requirements="W")
    values[positions] = part
    return values


def run_on_data(statistic: Callable[..., T], data: Data, **operands: Operand) -> T:
    """`statistic(state, *operands)` for every dataset, on the engine's terms."""
    reader, sharing = reader_of(data), estimator_of(data.spec).sharing(data)
    if sharing is None:
        return run_on_rows(reader, statistic, data.operands(), **operands)
    if not is_on_host((data, operands)):
        shared = reader._replace(stages=_stages(data, sharing))
        return run_on_rows(shared, statistic, data.operands(), **operands)
    state, distinct = state_on_host(data)
    if distinct is None:
        return run_on_state(statistic, state, **operands)
    controls = distinct.for_each()
    if controls.moments.cross.nbytes < _VIEWED_BYTES:
        controls = jax.device_put(controls)
    return run_on_state(statistic, state._replace(controls=controls), **operands)
