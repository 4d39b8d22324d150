"""A table reduced to sums: one dataset for each subgroup and outcome, in that order."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxreg._across.shrinkage import mean_squares_of, priors_of
from jaxreg._core.batching import Operand, take
from jaxreg._core.dates import TimeKind
from jaxreg._core.text import Span, label_text, listed
from jaxreg._core.types import Index, Label, Selection
from jaxreg._fitting.design.curves import Curve
from jaxreg._fitting.design.factors import Factor, refuse_many_dummies
from jaxreg._fitting.design.family import refuse_absorbing
from jaxreg._fitting.design.knots import CurveChoice
from jaxreg._fitting.design.random import refuse_second_factor
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.dispatch import DistinctControls
from jaxreg._fitting.moments.moments import Moments, extent_of
from jaxreg._fitting.state import FitState
from jaxreg._inference.request import Request, Statistic, from_operands
from jaxreg._runtime.devices import Backend
from jaxreg._runtime.engine import run_to_host
from jaxreg._runtime.notices import progress_bar
from jaxreg._study.accumulation import fit_table, merged, solved
from jaxreg._study.bases import on_basis
from jaxreg._study.outcomes import for_family
from jaxreg._tables.crossing import CrossedFactors
from jaxreg._tables.encoding import Encoded, Encoder
from jaxreg._tables.events import events_of
from jaxreg._tables.frames import Frame
from jaxreg._tables.others import Others
from jaxreg._tables.roles import Roles
from jaxreg._tables.sources import Sources

T = TypeVar("T")
EVERY = slice(None)
_MOST_ROWS_NESTED = 100_000
"""Past this, a generalised analysis does not fit models B and D just for its report."""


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
    """The subgroups' `by` columns, in their own types."""
    sizes: np.ndarray
    """Each subgroup's rows, the dropped ones included."""
    state: FitState
    """On the host in float64, with an axis of datasets."""
    control_moments: DistinctControls | None
    backend: Backend
    read_rows: Callable[[], Encoded] | None
    """None for a stream, which keeps no rows."""
    others: Others
    """The table's columns apart from x, y, the groups, subgroups and weights."""
    factors: frozenset[Label]
    """The controls that have a dummy for each level."""
    curve_x: np.ndarray | None = None
    """The user's x, where `rows` has a curve's basis in its place."""
    crossing: CrossedFactors | None = None
    events: dict[Label, Label] = dataclasses.field(default_factory=dict)
    """The label that counts as 1, for each yes/no outcome that was not 0 and 1 already."""

    @property
    def spec(self) -> Spec:
        return self.state.spec

    @property
    def x(self) -> list[np.ndarray]:
        """The user's covariates, row by row."""
        return self.rows.x[: len(self.roles.x)] if self.curve_x is None else [self.curve_x]

    @property
    def x_sources(self) -> tuple[Label, ...]:
        """The column that each of the model's covariates comes from."""
        return self.spec.sources(self.roles.variables)

    @property
    def n_datasets(self) -> int:
        return self.state.shape[0]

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
        if self.read_rows is None or not self.spec.has_one_x:
            return False
        [x] = self.x
        if np.unique(x[:1000][np.isfinite(x[:1000])]).size > 2:  # Most are settled at once.
            return False
        return bool(np.unique(x[np.isfinite(x)]).size == 2)

    @cached_property
    def rows(self) -> Encoded:
        """The rows, with groups and subgroups coded by their final positions."""
        if self.read_rows is None:
            raise ValueError(
                "This needs the rows, and a stream of tables keeps none. Pass one table."
            )
        return self.read_rows()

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
        state = self.refitted(self.rows, self.spec._replace(fits_nested=True)).state
        return dataclasses.replace(self, state=state._replace(anchors=self.state.anchors))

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
            y=rows.y if self.spec.is_generalized else y,
        )

    def centred_anchors(self) -> Array | None:
        """Each dataset's, for `centred_rows`."""
        if (anchors := self.state.anchors) is None or self.backend.precision == "float64":
            return anchors
        columns = self.rows.x[: self.spec.n_variables]
        shift = np.stack([cell_means(column, self.rows.segment) for column in columns], -1)
        return anchors - shift.repeat(len(self.roles.y), 0)

    def refitted(self, rows: Encoded, spec: Spec, copied: np.ndarray | None = None) -> "Study":
        """With the sums of other rows or another model, of the same groups.

        If the rows are copies of some datasets, `copied` says of which.
        """
        n_subgroups = len(self.subgroups) if copied is None else copied.size
        state, controls = fit_table(rows, n_subgroups, spec, self.backend).flattened()
        if copied is not None:
            anchors, prior = take((self.state.anchors, self.state.prior), copied)
            state = state._replace(anchors=anchors, prior=prior)
        study = dataclasses.replace(self, state=state, control_moments=controls)
        return study.shrunk() if copied is None and self.state.prior is not None else study

    def shrunk(self) -> "Study":
        """With the variances moderated over each subgroup's outcomes."""
        with self.backend.for_statistics().active():
            each = run_to_host(mean_squares_of, fit=self.state.operand())
            families = jax.tree.map(lambda leaf: leaf.reshape(len(self.subgroups), -1), each)
            prior = run_to_host(priors_of, outcomes=Operand(families, (len(self.subgroups),)))
        return dataclasses.replace(
            self, state=self.state._replace(prior=jax.tree.map(np.ravel, prior))
        )


def cell_means(column: np.ndarray, cell: np.ndarray) -> np.ndarray:
    keep = np.isfinite(column)
    total, count = np.bincount(cell, np.where(keep, column, 0)), np.bincount(cell, keep)
    return total / np.maximum(count, 1)


def about_cell_means(column: np.ndarray, cell: np.ndarray) -> np.ndarray:
    return column - cell_means(column, cell)[cell]


def _recoded(table: Encoded, group_codes: np.ndarray, subgroup_codes: np.ndarray) -> Encoded:
    def in_order(codes: np.ndarray, order: np.ndarray) -> np.ndarray:
        is_so = (order == np.arange(order.size)).all()
        return codes if is_so else np.append(np.argsort(order), -1).astype(np.int32)[codes]

    group, segment = in_order(table.group, group_codes), in_order(table.segment, subgroup_codes)
    return table._replace(group=group, segment=segment)


def _as_they_are(rows: Encoded) -> Encoded:
    return rows


def read_study(
    sources: Sources,
    roles: Roles,
    reference: Label,
    spec: Spec,
    backend: Backend,
    check: Callable[[Roles], None],
    curve: CurveChoice | None = None,
    event: Label = None,
) -> Study:
    """Read each table once. `spec` learns its numbers of groups and controls here.

    A factor among the controls may turn out to need absorbing, so `check` gets the final roles.
    """
    frames = (
        Frame.read(source, roles.columns, roles.y, [roles.weights, roles.cluster, roles.size])
        for source in sources.tables
    )
    is_stream, moments, has_basis = sources.is_stream, None, spec.has_basis
    encoder, sizes, table = Encoder(roles, may_absorb=not is_stream), np.zeros(0, np.int64), None
    is_yes_no = spec.family == "binomial" and roles.size is None
    progress = progress_bar(None, "Reading", backend.progress if is_stream else False, "rows")
    with progress as bar, ThreadPoolExecutor(1) as spare_core:
        for frame in filter(lambda frame: frame.size, frames):
            y, events = events_of(frame, roles.y, event) if is_yes_no else (None, {})
            table = for_family(encoder.encode(frame, y), roles, spec, int(sizes.sum()))
            kept = None if is_stream else spare_core.submit(table.detached)
            sizes = np.pad(sizes, (0, encoder.n_subgroups - sizes.size))
            sizes += np.bincount(table.segment, minlength=sizes.size)
            spec = _spec_for(spec, encoder, table)
            # Moments can be put in order later, which spares coding the rows again.
            if is_stream or (spec.is_plain and not has_basis):
                latest = fit_table(table, encoder.n_subgroups, spec, backend).all_moments()
                moments = latest if moments is None else merged(moments, latest, backend)
            bar.update(frame.size)
    if table is None:
        raise ValueError("The table is empty: it has no rows.")
    groups, group_codes, crossing = encoder.groups(reference)
    keys, subgroups, subgroup_codes = encoder.subgroups()
    check(encoder.roles)
    read_rows = partial(_recoded, kept.result() if kept else table, group_codes, subgroup_codes)
    anchors = None
    if has_basis:
        rows, anchors = on_basis(read_rows(), len(subgroups), curve, backend)
        read_rows, anchors = partial(_as_they_are, rows), anchors.repeat(len(roles.y), 0)
        spec = spec._replace(n_covariates=len(rows.x))
    if moments is None:
        stored = fit_table(read_rows(), len(subgroups), spec, backend)
    else:
        stored = solved(_in_order(moments, subgroup_codes, group_codes), spec, backend)
    state, control_moments = stored.flattened()
    taken = *roles.y, *roles.x, *roles.compared, *roles.by, roles.weights, roles.size
    return Study(
        roles=encoder.roles,
        controls=encoder.controls,
        times=encoder.times,
        groups=groups,
        subgroups=subgroups,
        keys=keys,
        sizes=sizes[subgroup_codes],
        state=state._replace(anchors=anchors),
        control_moments=control_moments,
        backend=backend,
        read_rows=None if is_stream else read_rows,
        others=Others({}) if sources.only is None else Others.of(sources.only, taken),
        factors=encoder.factors,
        curve_x=table.x[0].copy() if curve else None,
        crossing=crossing,
        events=events,
    )


def _spec_for(spec: Spec, encoder: Encoder, table: Encoded) -> Spec:
    counts = [int(codes.max()) + 1 for codes in table.absorbed]
    refuse_many_dummies(counts, listed(encoder.roles.absorb) if counts else "")
    is_small = encoder.n_subgroups * len(table.y) == 1 and table.group.size <= _MOST_ROWS_NESTED
    if counts:
        levels = f"The {counts[0]:,} levels of {label_text(encoder.roles.absorb[0])}"
        refuse_absorbing(spec, levels)
        refuse_second_factor(spec, levels)
    spec = spec.with_groups(encoder.n_groups)._replace(
        fits_nested=not spec.is_iterative or (is_small and not spec.is_mixed),
        n_controls=len(table.controls),
        absorbs=bool(counts),
        times=frozenset(encoder.times[name] for name in encoder.roles.x if name in encoder.times),
    )
    if counts and table.cluster is not None:
        clusters = Factor(table.cluster, int(table.cluster.max()) + 1)
        return spec.with_levels([*map(Factor, table.absorbed, counts)], clusters)
    return spec


def _in_order(moments: Moments, subgroups: np.ndarray, groups: np.ndarray) -> Moments:
    return jax.tree.map(lambda leaf: leaf.take(subgroups, 0).take(groups, 2), moments)
