"""From a table in memory, or a stream of tables, to its studies.

A call is one study, unless it has `by_each` or `x_per_outcome`. Then it has one for each split and
each x, in that order. They share one copy of the table's columns.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jaxreg._core.text import label_text, listed, option
from jaxreg._core.types import Label
from jaxreg._fitting.design.curves import CurveChoice
from jaxreg._fitting.design.factors import Factor, refuse_many_dummies
from jaxreg._fitting.design.family import refuse_absorbing, refuse_second_factor
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.dispatch import HostState
from jaxreg._fitting.moments.moments import Moments
from jaxreg._runtime.devices import Backend
from jaxreg._runtime.notices import progress_bar
from jaxreg._study.accumulation import fit_table, merged, solved
from jaxreg._study.bases import on_basis
from jaxreg._study.certain_levels import Level, levels_of, sifted
from jaxreg._study.options import Options
from jaxreg._study.outcomes import for_family
from jaxreg._study.study import RowsAtHand, Study
from jaxreg._tables.crossing import CrossedFactors
from jaxreg._tables.encoding import Encoded, Encoder, SubgroupEncoder, Subgroups
from jaxreg._tables.events import events_of, observed_of
from jaxreg._tables.frames import Frame
from jaxreg._tables.others import Others
from jaxreg._tables.roles import Roles
from jaxreg._tables.sources import Places, Source

EMPTY = "The table is empty: it has no rows."


class Plan(NamedTuple):
    """The checked arguments of `analyze`."""

    roles: Roles
    spec: Spec
    """It learns its numbers of groups and controls from the table."""
    curve: CurveChoice | None
    event: Label
    reference: Label
    options: Options


def frame_of(source: Source, roles: Roles) -> Frame:
    also = {roles.weights, roles.cluster, roles.size, roles.observed, *roles.own_x}
    return Frame.read(source, roles.columns, roles.y, also)


def others_of(source: Source, roles: Roles) -> Others:
    return Others.of(source, unsearched(roles))


def unsearched(roles: Roles) -> tuple[Label, ...]:
    """The columns that are not searched for clusters."""
    with_y = roles.weights, roles.size, roles.observed
    return *roles.y, *roles.x_columns, *roles.compared, *roles.by, *with_y


def _by_position(codes: np.ndarray, in_order: np.ndarray) -> np.ndarray:
    """From an encoder's codes to their positions in this order. A missing one stays -1."""
    if (in_order == np.arange(in_order.size)).all():
        return codes
    return np.append(np.argsort(in_order), -1).astype(np.int32)[codes]


class TableReader:
    """It encodes one or more frames. Once it has seen all their labels, it makes the studies."""

    def __init__(self, plan: Plan, backend: Backend, may_absorb: bool) -> None:
        self.plan, self.backend = plan, backend
        self.encoder = Encoder(plan.roles, may_absorb)
        self.splits = [SubgroupEncoder(columns) for columns in plan.roles.subgroupings]
        self._events: dict[Label, Label] = {}

    def encode(self, frame: Frame) -> Encoded:
        roles, y = self.plan.roles, None
        if self.plan.spec.family == "binomial" and roles.size is None:
            y, self._events = events_of(frame, roles.y, self.plan.event)
        rows = self.encoder.encode(frame, y)
        if roles.observed is None:
            return rows
        observed, self._events = observed_of(frame, roles.observed, self.plan.event)
        return rows._replace(observed=observed[0])

    def for_each_x(
        self, rows: Encoded, first_row: int = 0, places: Places | None = None
    ) -> list[Encoded]:
        """The rows with each x and its outcomes, as their family needs them."""
        roles, spec, advise = self.plan.roles, self.plan.spec, self.plan.options.advise
        each = map(rows.of_outcome, range(len(roles.y))) if roles.own_x else [rows]
        return [
            for_family(own, own_roles, spec, advise, first_row, places)
            for own, own_roles in zip(each, roles.for_each_x())
        ]

    def spec_for(self, rows: Encoded) -> Spec:
        """With what the table has told so far."""
        encoder, roles, spec = self.encoder, self.encoder.roles, self.plan.spec
        counts = [int(codes.max()) + 1 for codes in rows.absorbed]
        refuse_many_dummies(counts, listed(roles.absorb) if counts else "")
        if counts:
            levels = f"The {counts[0]:,} levels of {label_text(roles.absorb[0])}"
            refuse_absorbing(spec, levels)
            refuse_second_factor(spec, levels)
        if roles.observed is not None and roles.adjust != self.plan.roles.adjust:
            raise ValueError(
                f"The factors in {option('adjust')} have too many levels for a hazard ratio each. "
                f"To give each level a baseline hazard of its own, put them in {option('absorb')}."
            )
        spec = spec.with_groups(encoder.n_groups)._replace(
            fits_nested=not spec.traits.searches,
            n_controls=len(rows.controls),
            terms=tuple(map(list(dict.fromkeys(encoder.controls)).index, encoder.controls)),
            absorbs=bool(counts),
            times=frozenset(encoder.times[x] for x in roles.x_columns if x in encoder.times),
        )
        if counts and rows.cluster is not None:
            clusters = Factor(rows.cluster, int(rows.cluster.max()) + 1)
            return spec.with_levels([*map(Factor, rows.absorbed, counts)], clusters)
        return spec

    @cached_property
    def groups(self) -> tuple[list[Label], np.ndarray, CrossedFactors | None]:
        """As `Encoder.groups` gives them."""
        return self.encoder.groups(self.plan.reference)

    def with_groups_in_order(self, rows: Encoded) -> Encoded:
        _, codes, _ = self.groups
        return rows._replace(group=_by_position(rows.group, codes))

    def segments(self, split: SubgroupEncoder, frame: Frame) -> tuple[np.ndarray, Subgroups]:
        """Each row's position among a split's subgroups, and those."""
        codes = split.encode(frame)
        subgroups = split.in_order()
        return _by_position(codes, subgroups.codes), subgroups

    def roles_for(self, split: SubgroupEncoder) -> list[Roles]:
        """Those of its study for each x. A factor among the controls may have been absorbed."""
        return self.encoder.roles._replace(by=split.columns, splits=()).for_each_x()

    def study(
        self,
        roles: Roles,
        subgroups: Subgroups,
        sizes: np.ndarray,
        stored: HostState,
        table: RowsAtHand | None,
    ) -> Study:
        state, control_moments = stored.flattened()
        groups, _, crossing = self.groups
        return Study(
            roles=roles,
            controls=self.encoder.controls,
            factors=self.encoder.factors,
            times=self.encoder.times,
            events=self._events,
            groups=groups,
            crossing=crossing,
            subgroups=subgroups.labels,
            keys=subgroups.keys,
            sizes=sizes.astype(int),
            state=state,
            control_moments=control_moments,
            backend=self.backend,
            table=table,
        )


def read_table(source: Source, plan: Plan, backend: Backend) -> list[Study]:
    frame = frame_of(source, plan.roles)
    if not frame.size:
        raise ValueError(EMPTY)
    reader = TableReader(plan, backend, may_absorb=True)
    table = reader.with_groups_in_order(reader.encode(frame)).detached()
    each_x, spec = reader.for_each_x(table, places=source.places), reader.spec_for(table)
    encoder, others, levels = reader.encoder, others_of(source, plan.roles), []
    if not spec.traits.is_linear:
        levels = list(levels_of(table.controls, encoder.controls, encoder.factors))

    studies, kept_knots = [], None
    for split in reader.splits:
        segment, subgroups = reader.segments(split, frame)
        sizes = np.bincount(segment)
        for roles, rows in zip(reader.roles_for(split), each_x):
            rows, set_aside = rows._replace(segment=segment), dict[Level, np.ndarray]()
            if levels:
                rows, set_aside = sifted(levels, spec.family == "binomial", rows, sizes.size)
            x, anchors = rows.x[: len(roles.x)], None
            if spec.has_basis:
                rows, anchors, kept_knots = on_basis(
                    plan.curve, backend, rows, sizes.size, kept_knots
                )
                spec = spec._replace(n_covariates=len(rows.x))
                anchors = anchors[:, None].repeat(len(roles.y), 1)
            state, controls = fit_table(rows, sizes.size, spec, backend)
            stored = HostState(state._replace(anchors=anchors), controls)
            at_hand = RowsAtHand(rows, x, others, set_aside, encoder.cluster_labels)
            studies.append(reader.study(roles, subgroups, sizes, stored, at_hand))
    return studies


class _RunningSums:
    """Of a stream, for one split: each subgroup's rows, and the moments for each x."""

    def __init__(self, split: SubgroupEncoder, backend: Backend) -> None:
        self.split, self._backend = split, backend
        self.sizes = np.zeros(0, np.int64)
        self.moments: list[Moments] = []

    def add(self, frame: Frame, each_x: list[Encoded], spec: Spec, places: np.ndarray) -> None:
        """`places` are as in `merged`."""
        segment, backend = self.split.encode(frame), self._backend
        self.sizes = np.pad(self.sizes, (0, self.split.n_subgroups - self.sizes.size))
        self.sizes += np.bincount(segment, minlength=self.sizes.size)
        latest = [
            fit_table(rows._replace(segment=segment), self.sizes.size, spec, backend).all_moments()
            for rows in each_x
        ]
        both = zip(self.moments, latest)
        self.moments = [merged(old, new, places, backend) for old, new in both] or latest


def read_stream(sources: Iterator[Source], plan: Plan, backend: Backend) -> list[Study]:
    """Each table is read once."""
    reader, spec, n_rows = TableReader(plan, backend, may_absorb=False), plan.spec, 0
    running = [_RunningSums(split, backend) for split in reader.splits]
    with progress_bar(None, "Reading", backend.progress, "rows") as bar:
        for source in sources:
            frame, dummies = frame_of(source, plan.roles), reader.encoder.dummies
            if not frame.size:
                continue
            table = reader.encode(frame)
            each_x, spec = reader.for_each_x(table, n_rows), reader.spec_for(table)
            places = _places_among(dummies, reader.encoder.dummies, spec)
            for sums in running:
                sums.add(frame, each_x, spec, places)
            n_rows += frame.size
            bar.update(frame.size)
    if not n_rows:
        raise ValueError(EMPTY)

    studies = []
    _, groups, _ = reader.groups
    for sums in running:
        subgroups = sums.split.in_order()
        for roles, moments in zip(reader.roles_for(sums.split), sums.moments):
            stored = solved(_in_order(moments, subgroups.codes, groups), spec, backend)
            sizes = sums.sizes[subgroups.codes]
            studies.append(reader.study(roles, subgroups, sizes, stored, None))
    return studies


def _places_among(
    earlier: list[tuple[Label, Label]], later: list[tuple[Label, Label]], spec: Spec
) -> np.ndarray:
    """Where the variables with the earlier dummies are among those with the later ones.

    A factor that had no label yet has used no row, so any of its places will do.
    """
    n_numeric, names = spec.n_covariates + spec.n_controls - len(later), [n for n, _ in later]
    places = [later.index(own) if own in later else names.index(own[0]) for own in earlier]
    return np.r_[:n_numeric, n_numeric + np.array([*places, len(later)])]


def _in_order(moments: Moments, subgroups: np.ndarray, groups: np.ndarray) -> Moments:
    return jax.tree.map(lambda leaf: leaf[subgroups].take(groups, 2), moments)
