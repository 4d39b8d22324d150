"""A table reduced to sums: one dataset for each subgroup and outcome, in that order.

Under `by_each` the subgroups overlap, and under `x_per_outcome` the outcomes differ in x. Such a
study has all its sums together, but no one set of rows. Those belong to its `parts`, each of which
is the study that a separate call would make.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxreg._across.shrinkage import mean_squares_of, priors_of
from jaxreg._core.batching import Operand, take
from jaxreg._core.dates import TimeKind
from jaxreg._core.text import Span
from jaxreg._core.types import Index, Label, Selection
from jaxreg._fitting.design.curves import Curve
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.dispatch import DistinctControls
from jaxreg._fitting.moments.moments import extent_of
from jaxreg._fitting.state import FitState
from jaxreg._inference.request import Request, Statistic, from_operands
from jaxreg._runtime.devices import Backend
from jaxreg._runtime.engine import run_to_host
from jaxreg._study.accumulation import fit_table
from jaxreg._study.batches import Part, in_order
from jaxreg._study.certain_levels import Level
from jaxreg._study.views import TableRows, View, views_of
from jaxreg._tables.crossing import CrossedFactors
from jaxreg._tables.encoding import Encoded
from jaxreg._tables.frames import Frame
from jaxreg._tables.others import Others
from jaxreg._tables.roles import Roles
from jaxreg._tables.sources import LeftOut

T = TypeVar("T")
EVERY = slice(None)
_MOST_LISTED = 30


class Engine(NamedTuple):
    """The query engine that a table was in."""

    name: str
    read_whole_for: str | None = None
    """What needed every row, if the engine did not make the sums."""


class Split(NamedTuple):
    columns: tuple[Label, ...]
    subgroups: range

    @property
    def listed_levels(self) -> range:
        """Those that a report or a plot shows one by one: all, or none if they are many."""
        return self.subgroups if len(self.subgroups) <= _MOST_LISTED else range(0)


@dataclasses.dataclass(frozen=True)
class Study:
    """The sums of a table or a stream of tables, with the labels of what they are about."""

    roles: Roles
    controls: list[Label]
    """The column that each control comes from. A factor has one for every level."""
    times: dict[Label, TimeKind]
    """The columns that were read as days."""
    groups: list[Label]
    """The reference is first."""
    subgroups: list[tuple[Label, ...]]
    keys: Frame
    """The columns that name the subgroups in a table."""
    split_sizes: list[int]
    """How many of the subgroups each split has."""
    sizes: np.ndarray
    """Each subgroup's rows, the dropped ones included."""
    state: FitState
    """On the host in float64, with an axis of datasets."""
    control_moments: DistinctControls | None
    backend: Backend
    table: TableRows | None
    """None for a stream, which keeps no rows."""
    others: Others
    """The table's columns apart from x, y, the groups, subgroups and weights."""
    factors: dict[Label, list[Label]]
    """The controls that have a dummy for each level, with those levels."""
    crossing: CrossedFactors | None = None
    events: dict[Label, Label] = dataclasses.field(default_factory=dict)
    """The label that counts as 1, for each yes/no outcome that was not 0 and 1 already."""
    engine: Engine | None = None
    left_out: LeftOut | None = None
    view: View = dataclasses.field(default_factory=View)
    """Which rows of the table are this study's."""
    n_parts: int = 1
    """For a part, of how many it is one. They share the checks' time and false alarms."""

    @property
    def spec(self) -> Spec:
        return self.state.spec

    @property
    def x(self) -> list[np.ndarray]:
        """The user's covariates, row by row."""
        return self._table.as_read(self.view).x[: len(self.roles.x)]

    @property
    def x_sources(self) -> tuple[Label, ...]:
        """The column that each of the model's covariates comes from."""
        return self.spec.sources(self.roles.variables)

    @property
    def n_datasets(self) -> int:
        return self.state.shape[0]

    @property
    def n_rows(self) -> int:
        """The table's."""
        return int(self.sizes[0] if self.roles.splits else self.sizes.sum())

    @property
    def has_rows(self) -> bool:
        return self.table is not None

    @property
    def is_sampled(self) -> bool:
        """Whether `rows` are only a sample of those that were summed."""
        return self.table is not None and self.table.is_sample

    @property
    def is_composite(self) -> bool:
        return bool(self.roles.splits or self.roles.own_x)

    @cached_property
    def splits(self) -> list[Split]:
        """Under `by_each`, the whole table comes first."""
        if not self.roles.splits:
            return [Split(self.roles.by, range(len(self.subgroups)))]
        ends = np.cumsum([0, *self.split_sizes]).tolist()
        return list(map(Split, [(), *self.roles.splits], map(range, ends, ends[1:])))

    @cached_property
    def lacks_label(self) -> np.ndarray:
        """The subgroups of rows whose level is not known. They are analysed, but are no level."""
        return np.array([any(label is None for label in own) for own in self.subgroups])

    def split_of(self, subgroup: int) -> int:
        return next(i for i, split in enumerate(self.splits) if subgroup in split.subgroups)

    def part_with(self, dataset: int) -> int:
        subgroup, outcome = divmod(dataset, n_outcomes := len(self.roles.y))
        split = self.split_of(subgroup)
        return split * n_outcomes + outcome if self.roles.own_x else split

    @property
    def parts(self) -> list[Part["Study"]]:
        return self._parts if self.is_composite else [Part(np.arange(self.n_datasets), self)]

    @cached_property
    def _parts(self) -> list[Part["Study"]]:
        views = views_of(self.roles)
        return [self._part(view, len(views)) for view in views]

    def _part(self, view: View, n_parts: int) -> Part["Study"]:
        (by, subgroups), n_outcomes = self.splits[view.split], len(self.roles.y)
        outcomes = np.arange(n_outcomes) if view.outcome is None else view.outcome
        datasets = np.add.outer(np.multiply(subgroups, n_outcomes), outcomes).ravel()
        roles = self.roles if view.outcome is None else self.roles.of_outcome(view.outcome)
        controls = self.control_moments
        part = dataclasses.replace(
            self,
            roles=roles._replace(by=by, splits=()),
            subgroups=self.subgroups[subgroups.start : subgroups.stop],
            keys=self.keys.take(self.keys.columns, np.array(subgroups)),
            sizes=self.sizes[subgroups],
            state=take(self.state, datasets),
            control_moments=controls and controls._replace(position=controls.position[datasets]),
            view=view,
            n_parts=n_parts,
        )
        return Part(datasets, part)

    def over_parts(self, function: Callable[["Study"], T]) -> T:
        """Arrays over all the datasets, from a function that reads the rows."""
        if not self.is_composite:
            return function(self)
        return in_order([Part(datasets, function(part)) for datasets, part in self.parts])

    def is_date(self, column: Label) -> bool:
        return self.times.get(column) == "date"

    def unit_of(self, column: Label) -> str:
        return "day" if column in self.times else "unit"

    def compute(self, statistic: Statistic[T], request: Request, datasets: Selection = EVERY) -> T:
        """A statistic of these datasets, as NumPy arrays in float64."""
        state = take(self.state, datasets)
        with self.backend.for_statistics().active():
            operands = request.operands(state.spec)
            return run_to_host(from_operands(statistic), fit=state.operand(), **operands)

    def observed(self, datasets: Selection | int, groups: Index = EVERY) -> np.ndarray:
        """Each covariate's (least, greatest) over these groups; infinite if they have no rows."""
        extent = take(extent_of(self.state.moments), datasets)
        low, high = extent.low[..., groups, :], extent.high[..., groups, :]
        ends = np.stack([low.min(-2), high.max(-2)], -1)[..., : len(self.roles.x), :]
        if self.state.anchors is None or not self.spec.is_curve:
            return ends
        curve, ends = Curve(self.spec.curve, self.state.anchors[datasets]), ends[..., 0, :]
        return np.where(np.isfinite(ends), curve.x_of(ends), ends)[..., None, :]

    @cached_property
    def has_two_values(self) -> bool:
        """Whether the one x has no value between its least and its greatest."""
        if self.roles.own_x or not (self.has_rows and self.spec.has_one_x):
            return False
        [x] = self.x
        if np.unique(x[:1000][np.isfinite(x[:1000])]).size > 2:  # Most are settled at once.
            return False
        return bool(np.unique(x[np.isfinite(x)]).size == 2)

    @property
    def _table(self) -> TableRows:
        if self.table is None:
            raise ValueError(
                "This needs the rows, and a stream of tables keeps none. Pass one table."
            )
        return self.table

    @property
    def rows(self) -> Encoded:
        """The rows at hand, with groups and subgroups coded by their final positions."""
        assert not self.is_composite, "Only its parts have rows."
        return self._table.of(self.view)

    @property
    def set_aside(self) -> dict[Level, np.ndarray]:
        """The controls' levels in which y never varies, with their rows in each dataset."""
        return {} if self.table is None else self.table.set_aside(self.view)

    def with_every_row(self, what: str, instead: str) -> "Study":
        """If only a sample is at hand, the others are fetched now, as in `TableRows.whole`."""
        if not self.is_sampled:
            return self
        return dataclasses.replace(self, table=self._table.whole(what, instead))

    def knots_of(self, dataset: int) -> tuple[np.ndarray, Span]:
        """A curve's interior knots, and the range between its outer ones."""
        knots = np.asarray(self.state.anchors)[dataset]
        return knots[1:-1], Span(knots[0], knots[-1], self.is_date(self.roles.x[0]))

    def rows_of(self, dataset: int) -> np.ndarray:
        """Which rows it uses."""
        subgroup, outcome = divmod(dataset, len(self.roles.y))
        return self.rows.used(outcome) & (self.rows.segment == subgroup)

    @property
    def row_weights(self) -> np.ndarray:
        """How much each row counts in a mean: its weight, times any trials."""
        rows = self.rows
        weights = np.ones(rows.group.size) if rows.weights is None else rows.weights
        return weights * rows.size if rows.size is not None and self.has_trials else weights

    @property
    def has_trials(self) -> bool:
        return self.spec.family == "binomial" and self.roles.size is not None

    @cached_property
    def with_nested_models(self) -> "Study":
        """Large generalised analyses leave Alvord's other models until they are asked for."""
        if self.spec.fits_nested:
            return self
        state = self.remodelled(self.spec._replace(fits_nested=True)).state
        return dataclasses.replace(self, state=state)

    def centred_rows(self) -> Encoded:
        """In float32, the rows less their subgroup's mean, so that rounding keeps their spread."""
        rows = self.rows
        if self.backend.precision == "float64":
            return rows
        centred = partial(about_cell_means, cell=rows.segment)
        controls, y = (np.reshape([*map(centred, a)], a.shape) for a in (rows.controls, rows.y[:]))
        return rows._replace(
            x=[*map(centred, rows.x)],
            controls=controls,
            y=y if self.spec.traits.is_linear else rows.y,
        )

    def centred_anchors(self) -> Array | None:
        """Each dataset's, for `centred_rows`."""
        if (anchors := self.state.anchors) is None or self.backend.precision == "float64":
            return anchors
        columns = self.rows.x[: self.spec.n_variables]
        shift = np.stack([cell_means(column, self.rows.segment) for column in columns], -1)
        return anchors - shift.repeat(len(self.roles.y), 0)

    def remodelled(self, spec: Spec, change: Callable[[Encoded], Encoded] | None = None) -> "Study":
        """With the sums of another model, which may need other columns.

        `change` makes those. The anchors are kept only without it, when the basis is the same.
        """
        state, controls = self._table.fitted(spec, self.backend, change).flattened()
        state = state if change else state._replace(anchors=self.state.anchors)
        study = dataclasses.replace(self, state=state, control_moments=controls)
        return study if self.state.prior is None else study.shrunk()

    def refitted(self, rows: Encoded, copied: np.ndarray) -> "Study":
        """With the sums of other rows, whose subgroups are altered copies of these datasets."""
        state, controls = fit_table(rows, copied.size, self.spec, self.backend).flattened()
        anchors, prior = take((self.state.anchors, self.state.prior), copied)
        state = state._replace(anchors=anchors, prior=prior)
        return dataclasses.replace(self, state=state, control_moments=controls)

    def shrunk(self) -> "Study":
        """With the variances moderated over each subgroup's outcomes."""
        with self.backend.for_statistics().active():
            each = run_to_host(mean_squares_of, fit=self.state.operand())
            shape = len(self.subgroups), len(self.roles.y)
            families = jax.tree.map(lambda leaf: leaf.reshape(*shape, -1), each)
            prior = run_to_host(priors_of, outcomes=Operand(families, (len(self.subgroups),)))
        prior = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), prior)
        return dataclasses.replace(self, state=self.state._replace(prior=prior))


def cell_means(column: np.ndarray, cell: np.ndarray) -> np.ndarray:
    keep = np.isfinite(column)
    total, count = np.bincount(cell, np.where(keep, column, 0)), np.bincount(cell, keep)
    return total / np.maximum(count, 1)


def about_cell_means(column: np.ndarray, cell: np.ndarray) -> np.ndarray:
    return column - cell_means(column, cell)[cell]
