"""A table's fitted models: one dataset for each subgroup and outcome, in that order."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxreg._core.batching import take
from jaxreg._linear.model import Meat, Model, Sums
from jaxreg._linear.moments import Moments
from jaxreg._linear.request import Request, answer
from jaxreg._linear.rows import Spec
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.devices import Backend
from jaxreg._runtime.engine import run_to_host
from jaxreg._runtime.notices import progress_bar
from jaxreg._tables.accumulation import Accumulator
from jaxreg._tables.encoding import Encoded, Encoder, Roles
from jaxreg._tables.frames import Frame


@dataclasses.dataclass(frozen=True)
class Models:
    """Many datasets' moments on the host, ready to answer questions in float64."""

    moments: Moments
    meat: Meat
    spec: Spec
    backend: Backend

    def __len__(self) -> int:
        return len(self.moments.count)

    def only(self, datasets: Any) -> "Models":
        return dataclasses.replace(
            self, moments=take(self.moments, datasets), meat=take(self.meat, datasets)
        )

    def ask(self, function: Callable[[Model, Request], Any], request: Request) -> Any:
        """The answers as NumPy arrays."""
        sums = Sums(self.moments, self.meat, self.spec)
        with self.backend.for_statistics().active():
            operands = request.operands(self.spec)
            return run_to_host(bind(answer, function), fit=sums.operand(), **operands)

    def observed(self) -> np.ndarray:
        """The observed ranges, (datasets, groups, covariates, 2); infinite for an empty group."""
        return np.stack([self.moments._low, self.moments._high], -1)


def _collect(
    accumulators: Sequence[Accumulator], table: Encoded | None, cells: Any
) -> tuple[Moments, Meat]:
    found = [(each.moments(), None if table is None else each.meat(table)) for each in accumulators]
    return jax.tree.map(
        lambda *leaves: np.stack([leaf[cells] for leaf in leaves], 1).reshape(
            -1, cells[1].size, *leaves[0].shape[2:]
        ),
        *found,
    )


def about_cell_means(column: np.ndarray, cell: np.ndarray) -> np.ndarray:
    keep = np.isfinite(column)
    total, count = (np.bincount(cell, each) for each in (np.where(keep, column, 0), keep))
    return column - (total / np.maximum(count, 1))[cell]


def fit_rows(table: Encoded, n_subgroups: int, spec: Spec, backend: Backend) -> Models:
    """Fit rows whose codes are final."""
    accumulators = [Accumulator(outcome, spec, backend) for outcome in range(len(table.y))]
    for each in accumulators:
        each.add(table, n_subgroups, spec.n_groups)
    cells = np.ix_(range(n_subgroups), range(spec.n_groups))
    return Models(*_collect(accumulators, table, cells), spec, backend)


class Fitted:
    """The models of a table or a stream of tables, with the labels of what they are about."""

    def __init__(
        self,
        frames: Iterator[Frame],
        is_stream: bool,
        roles: Roles,
        reference: Any,
        covariance: str,
        backend: Backend,
        progress: bool | None,
    ) -> None:
        spec, encoder = Spec(2, len(roles.x), len(roles.x) > 1, covariance), Encoder(roles)
        accumulators = [Accumulator(outcome, spec, backend) for outcome in range(len(roles.y))]
        sizes, table = np.zeros(0, np.int64), None
        with progress_bar(None, "Reading", progress if is_stream else False, "rows") as bar:
            for frame in (each for each in frames if each.size):
                table = encoder.encode(frame)
                sizes = np.pad(sizes, (0, encoder.n_subgroups - sizes.size))
                sizes += np.bincount(table.segment, minlength=sizes.size)
                for each in accumulators:
                    each.add(table, encoder.n_subgroups, encoder.n_groups)
                bar.update(frame.size)
        if table is None:
            raise ValueError("The table is empty: it has no rows.")
        self.roles, self._table = roles, None if is_stream else table
        self.groups, self._group_codes = encoder.groups(reference)
        self.keys, self.subgroups, self._subgroup_codes = encoder.subgroups()
        self.sizes = sizes[self._subgroup_codes]
        """Each subgroup's rows, the dropped ones included."""
        found = _collect(accumulators, self._table, np.ix_(self._subgroup_codes, self._group_codes))
        self.models = Models(*found, spec._replace(n_groups=len(self.groups)), backend)

    @cached_property
    def rows(self) -> Encoded:
        """The rows, with groups and subgroups coded by their final positions."""
        if self._table is None:
            raise ValueError(
                "This needs the rows, and a stream of tables keeps none. Pass one table."
            )
        group = np.append(np.argsort(self._group_codes), -1).astype(np.int32)[self._table.group]
        segment = np.argsort(self._subgroup_codes).astype(np.int32)[self._table.segment]
        return self._table._replace(group=group, segment=segment)

    @property
    def has_rows(self) -> bool:
        return self._table is not None

    def centred_rows(self) -> Encoded:
        """In float32, the rows less their subgroup's mean, so that rounding keeps their spread."""
        rows = self.rows
        if self.models.backend.precision == "float64":
            return rows

        def centred(column: np.ndarray) -> np.ndarray:
            return about_cell_means(column, rows.segment)

        x, controls, y = jax.tree.map(centred, (rows.x, rows.controls, rows.y))
        return rows._replace(x=x, controls=controls, y=y)
