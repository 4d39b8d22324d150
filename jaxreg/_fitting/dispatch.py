"""The choice of how to fit a batch of datasets: each on its own design, or as outcomes of one."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxreg._core.batching import Operand, batch_shape, take
from jaxreg._core.platforms import holding, tracing_for
from jaxreg._core.types import PyTree
from jaxreg._fitting.batches.incomplete import fit_incomplete, suits_masks
from jaxreg._fitting.batches.own_designs import fit_dataset
from jaxreg._fitting.batches.regressions import width_of
from jaxreg._fitting.batches.shared_designs import (
    SharedDesign,
    fit_complete,
    is_fused,
    shared_design,
)
from jaxreg._fitting.design.data import Data
from jaxreg._fitting.design.rows import Rows, rows_of
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.generalized.fitting import fit_generalized
from jaxreg._fitting.mixed.fitting import fit_mixed
from jaxreg._fitting.moments.controls import Controls
from jaxreg._fitting.moments.grouping import is_scattered
from jaxreg._fitting.moments.moments import Moments
from jaxreg._fitting.state import FitState, run_on_state
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import is_on_host, read_in_stages, read_to_host, run_on_rows
from jaxreg._runtime.shortcuts import Reader, Stages, rows_at

T = TypeVar("T")
_VIEWED_BYTES = 2**22
"""Past this, a design's moments are not copied for each outcome, but held as a NumPy view."""
_NEWTON_WIDTH = 16
"""The values that a step holds for each row of an outcome whose design is shared."""


def fit_any(spec: Spec, rows: Rows) -> FitState:
    """One dataset's fit, by whichever estimator."""
    if spec.is_mixed:
        return fit_mixed(spec, rows)
    return fit_generalized(spec, rows) if spec.is_generalized else fit_dataset(spec, rows)


def _fit_among_many(spec: Spec, rows: Rows) -> FitState:
    return fit_generalized(spec, rows, is_shared=True)


def reader_of(data: Data, function: Callable[[Spec, Rows], PyTree] = fit_any) -> Reader:
    """For the engine, from a function of one dataset's spec and rows."""
    spec, n_dummies = data.spec, sum(factor.count for factor in data.absorbed[1:])
    with tracing_for(holding(data)):
        width = 0 if spec.is_plain else width_of(spec, n_dummies)
        if function is fit_any and data.shares_products:
            is_wide = spec.needs_residuals or is_scattered(spec.n_groups)
            function, width = _fit_among_many, width if is_wide else _NEWTON_WIDTH
        return Reader(bind(_read, function, spec), width)


def _read(function: Callable[[Spec, Rows], T], spec: Spec, *arrays: PyTree) -> T:
    return function(spec, rows_of(spec, *arrays))


def _shared_design(
    spec: Spec, dtype: np.dtype, *arrays: PyTree
) -> tuple[Controls | None, SharedDesign]:
    return shared_design(spec, rows_of(spec, *arrays, dtype=dtype))


def _completed(controls: Controls | None, state: FitState) -> FitState:
    return state._replace(controls=controls)


def _stages(data: Data) -> Stages:
    spec = data.spec
    width = 1 + spec.is_clustered * (spec.n_controls + spec.n_covariates + 2)
    factorise_design, fit_outcome = bind(_shared_design, spec, data.dtype), bind(fit_complete, spec)
    again, has_one_design = reader_of(data), math.prod(batch_shape(data.design_operands())) == 1
    with tracing_for(holding(data)):
        if has_one_design and suits_masks(spec, data.y.shape[-1]):
            moments = spec.n_groups * (spec.n_covariates + spec.n_controls) ** 2
            again = Reader(bind(_read, fit_incomplete, spec), 1 + moments // data.y.shape[-1])
    return Stages(factorise_design, fit_outcome, _completed, 0 if is_fused(spec) else width, again)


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
        position = np.arange(math.prod(state.shape)).reshape(state.shape)
        controls = state.controls and DistinctControls(
            _flat(state.controls, position.ndim), position
        )
        return HostState(state._replace(controls=None), controls)

    def all_moments(self) -> Moments:
        return self.state._replace(
            controls=self.controls and self.controls.for_each()
        ).all_moments()

    def flattened(self) -> "HostState":
        """With one axis of datasets."""
        controls = self.controls and self.controls._replace(position=self.controls.position.ravel())
        return HostState(_flat(self.state, len(self.state.shape)), controls)


def _flat(tree: T, n_axes: int) -> T:
    return jax.tree.map(
        lambda a: np.reshape(a, (math.prod(a.shape[:n_axes]), *a.shape[n_axes:])), tree
    )


def state_on_host(data: Data) -> HostState:
    rows, shape = data.operands(), data.shape
    if not data.shares_design:
        return HostState.of(read_to_host(reader_of(data), rows))
    controls, state, holds = read_in_stages(stages := _stages(data), rows)
    designs = batch_shape(data.design_operands())
    position = np.arange(n_designs := math.prod(designs)).reshape(designs)
    position, controls = np.broadcast_to(position, shape).copy(), _flat(controls, len(designs))
    if (failed := np.nonzero(~np.asarray(holds)))[0].size:
        again: FitState = read_to_host(stages.again, rows_at(rows, failed))
        lacks_rows = (np.asarray(state.moments.count)[failed] != again.moments.count).any(-1)
        state = jax.tree.map(partial(_replaced, failed), state, again._replace(controls=None))
        position[take(failed, lacks_rows)] = n_designs + np.arange(lacks_rows.sum())
        own = again.controls if lacks_rows.all() else take(again.controls, lacks_rows)
        controls = jax.tree.map(lambda *parts: np.concatenate(parts), controls, own)
    return HostState(state, controls and DistinctControls(controls, position))


def _replaced(positions: tuple[np.ndarray, ...], whole: Array, part: np.ndarray) -> np.ndarray:
    values = np.require(whole, requirements="W")
    values[positions] = part
    return values


def run_on_data(statistic: Callable[..., T], data: Data, **operands: Operand) -> T:
    """`statistic(state, *operands)` for every dataset, on the engine's terms."""
    reader = reader_of(data)
    if not data.shares_design:
        return run_on_rows(reader, statistic, data.operands(), **operands)
    if not is_on_host((data, operands)):
        shared = reader._replace(stages=_stages(data))
        return run_on_rows(shared, statistic, data.operands(), **operands)
    state, distinct = state_on_host(data)
    if distinct is None:
        return run_on_state(statistic, state, **operands)
    controls = distinct.for_each()
    if controls.moments.cross.nbytes < _VIEWED_BYTES:
        controls = jax.device_put(controls)
    return run_on_state(statistic, state._replace(controls=controls), **operands)
