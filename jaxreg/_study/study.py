"""A table reduced to sums: one dataset for each subgroup and outcome, in that order."""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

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
from jaxreg._study.certain_levels import Level
from jaxreg._tables.crossing import CrossedFactors
from jaxreg._tables.encoding import Encoded, LabelOrder
from jaxreg._tables.frames import Frame
from jaxreg._tables.others import Others
from jaxreg._tables.roles import Roles
from jaxreg._tables.sources import LeftOut

T = TypeVar("T")
EVERY = slice(None)
_SETTLING_VALUES = 10
"""An x with more in its first rows is not searched further, though some may be in dropped rows."""


class Engine(NamedTuple):
    """The query engine that a table was in."""

    name: str
    read_whole_for: str | None = None
    """What needed every row, if the engine did not make the sums."""


@dataclasses.dataclass(frozen=True)
class RowsAtHand:
    """A study's rows, with groups and subgroups coded by their positions in it."""

    rows: Encoded
    """With the model's covariates."""
    x: list[np.ndarray]
    """The user's own."""
    others: Others
    """The table's columns apart from x, y, the groups, subgroups and weights."""
    set_aside: dict[Level, np.ndarray] = dataclasses.field(default_factory=dict)
    """The controls' levels in which y never varies, with their rows in each dataset."""
    cluster_labels: LabelOrder | None = None
    is_sample: bool = False
    fetch_all: Callable[[str, str], Encoded] | None = None
    """For a sample. A refusal says what needs every row, and what to do instead."""

    def __getstate__(self) -> dict[str, Any]:
        """An engine's connection cannot be pickled."""
        return vars(self) | {"fetch_all": None}


@dataclasses.dataclass(frozen=True)
class Study:
    """The sums of a table or a stream of tables, with the labels of what they are about."""

    roles: Roles
    controls: list[Label]
    """The column that each control comes from. A factor has one for every level."""
    factors: dict[Label, list[Label]]
    """The controls that have a dummy for each level, with those levels."""
    times: dict[Label, TimeKind]
    """The columns that were read as days."""
    events: dict[Label, Label]
    """The label that counts as 1, for each yes/no outcome that was not 0 and 1 already."""
    groups: list[Label]
    """The reference is first."""
    crossing: CrossedFactors | None
    subgroups: list[tuple[Label, ...]]
    keys: Frame
    """The columns that name the subgroups in a table."""
    sizes: np.ndarray
    """Each subgroup's rows, the dropped ones included."""
    state: FitState
    """On the host in float64, with an axis of datasets."""
    control_moments: DistinctControls | None
    backend: Backend
    table: RowsAtHand | None
    """None for a stream, which keeps no rows."""
    engine: Engine | None = None
    left_out: LeftOut | None = None

    @property
    def spec(self) -> Spec:
        return self.state.spec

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
        return int(self.sizes.sum())

    @cached_property
    def lacks_label(self) -> np.ndarray:
        """The subgroups of rows whose level is not known. They are analysed, but are no level."""
        return np.array([any(label is None for label in own) for own in self.subgroups])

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
    def group_ranges(self) -> np.ndarray:
        """What `observed` gives for each group alone, (datasets, groups, covariates, 2)."""
        return np.stack([self.observed(EVERY, [group]) for group in range(len(self.groups))], 1)

    def knots_of(self, dataset: int) -> tuple[np.ndarray, Span]:
        """A curve's interior knots, and the range of the rows that it uses."""
        knots, [(low, high)] = np.asarray(self.state.anchors)[dataset], self.observed(dataset)
        return knots[1:-1], Span(low, high, self.is_date(self.roles.x[0]))

    @property
    def has_trials(self) -> bool:
        return self.spec.family == "binomial" and self.roles.size is not None

    @property
    def has_rows(self) -> bool:
        return self.table is not None

    @property
    def is_sampled(self) -> bool:
        """Whether `rows` are only a sample of those that were summed."""
        return self.table is not None and self.table.is_sample

    @property
    def at_hand(self) -> RowsAtHand:
        if self.table is None:
            raise ValueError(
                "This needs the rows, and a stream of tables keeps none. Pass one table."
            )
        return self.table

    @property
    def rows(self) -> Encoded:
        return self.at_hand.rows

    @property
    def x(self) -> list[np.ndarray]:
        """The user's covariates, row by row."""
        return self.at_hand.x

    @property
    def set_aside(self) -> dict[Level, np.ndarray]:
        return {} if self.table is None else self.table.set_aside

    @cached_property
    def used_x(self) -> np.ndarray:
        """The first covariate, in the rows that any outcome uses."""
        return self.x[0][self.rows.has_design() & self.rows.has_any_outcome()]

    @cached_property
    def has_two_values(self) -> bool:
        """Whether the one x has no value between its least and its greatest."""
        if not (self.has_rows and self.spec.has_one_x):
            return False
        first_rows = self.x[0][:1000]
        if np.unique(first_rows[np.isfinite(first_rows)]).size > _SETTLING_VALUES:
            return False
        return bool(np.unique(self.used_x[np.isfinite(self.used_x)]).size == 2)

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

    def with_every_row(self, what: str, instead: str) -> "Study":
        """If only a sample is at hand, the others are fetched now, for `what` needs them."""
        if not self.is_sampled:
            return self
        if self.at_hand.fetch_all is None:
            raise ValueError(
                f"{what} needs every row, and a pickled analysis has lost its link to the table's "
                "engine. Call analyze again."
            )
        rows = self.at_hand.fetch_all(what, instead)
        return dataclasses.replace(self, table=RowsAtHand(rows, rows.x, Others({})))

    @cached_property
    def with_nested_models(self) -> "Study":
        """Generalised analyses leave Alvord's other models until they are asked for."""
        if self.spec.fits_nested:
            return self
        return self.remodelled(self.spec._replace(fits_nested=True))

    def remodelled(self, spec: Spec, rows: Encoded | None = None) -> "Study":
        """With the sums of another model. The anchors are kept, unless it has other `rows`."""
        anchors = self.state.anchors if rows is None else None
        fitted = fit_table(rows or self.rows, len(self.subgroups), spec, self.backend)
        state, controls = fitted.flattened()
        state = state._replace(anchors=anchors, prior=self.state.prior)
        return dataclasses.replace(self, state=state, control_moments=controls)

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


def shrunk(studies: list[Study]) -> list[Study]:
    """With the variances moderated over each subgroup's outcomes, which these studies share out."""
    n_subgroups = len(studies[0].subgroups)

    def by_subgroup(*leaves: np.ndarray) -> np.ndarray:
        n_outcomes = len(leaves[0]) // n_subgroups
        return np.concatenate([leaf.reshape(n_subgroups, n_outcomes, -1) for leaf in leaves], 1)

    with studies[0].backend.for_statistics().active():
        each = [run_to_host(mean_squares_of, fit=study.state.operand()) for study in studies]
        families = Operand(jax.tree.map(by_subgroup, *each), (n_subgroups,))
        priors = run_to_host(priors_of, outcomes=families)

    def with_prior(position: int, study: Study) -> Study:
        count = len(study.roles.y)
        own = take(priors, np.s_[:, position * count : (position + 1) * count])
        prior = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), own)
        return dataclasses.replace(study, state=study.state._replace(prior=prior))

    return [with_prior(position, study) for position, study in enumerate(studies)]


def cell_means(column: np.ndarray, cell: np.ndarray) -> np.ndarray:
    keep = np.isfinite(column)
    total, count = np.bincount(cell, np.where(keep, column, 0)), np.bincount(cell, keep)
    return total / np.maximum(count, 1)


def about_cell_means(column: np.ndarray, cell: np.ndarray) -> np.ndarray:
    return column - cell_means(column, cell)[cell]
