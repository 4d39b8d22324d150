"""The passes over a lazy table: its sums, any that need residuals, and a sample of its rows."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import numpy as np

from jaxreg._core.text import label_text, option
from jaxreg._core.types import Label
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.dispatch import HostState
from jaxreg._runtime.devices import Backend
from jaxreg._study.accumulation import one_after_another, side_by_side
from jaxreg._study.options import Options
from jaxreg._study.outcomes import for_family, positive_rule
from jaxreg._study.pushdown.residuals import CodedCells
from jaxreg._study.pushdown.subgroups import SplitFit
from jaxreg._study.pushdown.sums import CellSums, Columns, Guess, better_centres, summed
from jaxreg._study.reading import EMPTY, frame_of, others_of, spec_for, study_of, unsearched
from jaxreg._study.study import Engine, Study
from jaxreg._study.views import Layout, TableRows, View
from jaxreg._tables.columns import as_column
from jaxreg._tables.encoding import MAX_DUMMIES, Encoded, Encoder
from jaxreg._tables.engines import LazyTable
from jaxreg._tables.frames import Frame
from jaxreg._tables.others import outermost
from jaxreg._tables.roles import Roles
from jaxreg._tables.sources import Source, source_of_columns

SAMPLED_ROWS, _SAMPLED_VALUES = 2**18, 2**24
_SHARE_WITH_OTHERS = 0.1
"""In a smaller sample few rows share a subject, and reading the other columns would not pay."""
_TERMS_AT_ONCE = 1000
_MOST_OUTCOMES = 200
"""A table of more is taken whole if it fits, since an engine is slow to plan so many sums."""
_MOST_ROWS = 2**31 - 1
_CHANGED = (
    "The table gave other rows when it was read again. If its query draws random numbers, or its "
    "files are being written, store it first."
)


class NeedsEveryRowError(Exception):
    """The sums are not enough. The message names what needs more."""


def _require_sums_only(table: LazyTable, roles: Roles, spec: Spec, optional: Iterable[str]) -> None:
    needs_rows = {option(name): name != "potency" for name in optional} | {
        option("family", spec.family): spec.is_generalized
        or (spec.family == "lognormal" and not set(roles.y).isdisjoint(roles.own_x)),
        option("random"): spec.is_mixed,
        option("absorb"): bool(roles.absorb),
        option("curve", spec.curve): spec.is_curve,
        option("focal"): spec.is_focal,
        f"A table in {table.engine}": not table.takes_sums,
    }
    for name in filter(needs_rows.get, needs_rows):
        raise NeedsEveryRowError(name)
    if len(roles.y) > _MOST_OUTCOMES and table.fits_in_memory(len(roles.columns)):
        raise NeedsEveryRowError(f"Fitting {len(roles.y):,} outcomes at once")
    numeric = _numeric_controls(table, roles)
    numbers = *roles.y, *roles.x_columns, *numeric, *[roles.weights] * (roles.weights is not None)
    unfit = [name for name in numbers if not table.holds_numbers(name)]
    for column in unfit + [name for name in _keys(table, roles) if not table.holds_labels(name)]:
        raise NeedsEveryRowError(f"Converting the column {label_text(column)}")


def _factors(table: LazyTable, roles: Roles) -> list[Label]:
    return list(filter(table.is_text, roles.adjust))


def _numeric_controls(table: LazyTable, roles: Roles) -> list[Label]:
    return [name for name in roles.adjust if not table.is_text(name)]


def _keys(table: LazyTable, roles: Roles) -> tuple[Label, ...]:
    cluster = [roles.cluster] * (roles.cluster is not None)
    return tuple(dict.fromkeys([*roles.compared, *roles.by, *_factors(table, roles), *cluster]))


def _batches(table: LazyTable, roles: Roles) -> Iterator[Columns]:
    """The outcomes, as many at a time as one query can sum."""
    controls = _numeric_controls(table, roles)
    x = list(zip(roles.own_x)) if roles.own_x else [roles.x] * len(roles.y)
    variables = [(*own, *controls, y) for own, y in zip(x, roles.y)]
    step = max(_TERMS_AT_ONCE // len(variables[0]) ** 2, 1)
    for start in range(0, len(variables), step):
        yield Columns(
            variables[start : start + step], len(roles.x), roles.weights, _keys(table, roles)
        )


def _refuse_without_logs(found: CellSums, cells: Encoded, columns: Columns) -> None:
    is_infinite = np.ravel(np.isinf(found.sums.first[cells.group >= 0, :, -1]).any(0))
    for *_, name in itertools.compress(columns.variables, is_infinite):
        raise ValueError(
            f"{label_text(name)} has a value without a log. Under "
            f"{option('family', 'lognormal')}, {positive_rule()}"
        )


class _Reader:
    def __init__(self, table: LazyTable, roles: Roles, spec: Spec, backend: Backend) -> None:
        self.table, self.roles, self.spec, self.backend = table, roles, spec, backend
        self.encoder = Encoder(roles, may_absorb=True)
        self._n_labels: tuple[int, ...] | None = None

    def encoded(self, frame: Frame, outcomes: np.ndarray | None = None) -> Encoded:
        """The first frame must have all the labels."""
        rows, encoder = self.encoder.encode(frame, outcomes), self.encoder
        for name in encoder.roles.absorb:
            raise NeedsEveryRowError(
                f"With over {MAX_DUMMIES} levels, absorbing {label_text(name)}"
            )
        n_labels = encoder.n_groups, encoder.n_subgroups, len(encoder.controls)
        if self._n_labels not in (None, n_labels):
            raise ValueError(_CHANGED)
        self._n_labels = n_labels
        return rows

    def _coded(self, found: CellSums) -> Encoded:
        """The cells as rows, with ones for their numbers. One that is not used has no group."""
        (names, labels), ones = found.cells, np.ones(found.n_rows.size)
        if not ones.size:
            raise ValueError(EMPTY)
        own = {
            name: as_column(name, c.to_native()) for name, c in zip(names, labels.iter_columns())
        }
        frame = Frame(dict.fromkeys(self.roles.columns, ones) | own, self.table.library)
        cells = self.encoded(frame, ones[None])
        return cells._replace(group=np.where(cells.has_design(), cells.group, -1))

    def sums(self, columns: Columns) -> tuple[CellSums, Encoded]:
        progress, guess = self.backend.progress, Guess.from_first_rows(self.table, columns.numbers)
        cells = self._coded(found := summed(self.table, columns, guess, progress))
        if found.n_rows.sum() > _MOST_ROWS:
            raise ValueError(
                f"The table has {found.n_rows.sum():,.0f} rows, and at most {_MOST_ROWS:,} can be "
                "counted. Analyse it in parts, and combine those with pool_effects."
            )
        if self.spec.family == "lognormal":
            _refuse_without_logs(found, cells, columns)
        line = np.where(cells.group < 0, -1, cells.segment * self.encoder.n_groups + cells.group)
        better = better_centres(found, columns, (*self.roles.compared, *self.roles.by), line)
        if better is None:
            return found, cells
        again = summed(self.table, columns, better, progress)
        if again.n_rows.sum() != found.n_rows.sum():
            raise ValueError(_CHANGED)
        return again, self._coded(again)

    def fitted(
        self, found: CellSums, cells: Encoded, columns: Columns, layout: Layout, spec: Spec
    ) -> HostState:
        moments, views, fits = found.sums.moments(self.backend), TableRows(cells, layout), []
        dummies = cells.controls[len(columns.variables[0]) - 1 - columns.n_covariates :].T
        for position, split in enumerate(layout.splits):
            rows = views.as_read(View(position))
            keys = *self.roles.compared, *split.columns, *_factors(self.table, self.roles)
            coded = CodedCells(
                table=self.table,
                columns=columns,
                incomplete=found.guess.incomplete,
                labels=found.cells,
                model_keys=tuple(dict.fromkeys(keys)),
                cluster_key=self.roles.cluster,
                n_subgroups=len(split.labels),
                subgroup=rows.segment,
                group=rows.group,
                cluster=rows.cluster,
                dummies=dummies,
            )
            fits.append(SplitFit(coded, moments, spec, self.backend).fitted())
        return one_after_another(fits)

    def _source(self, names: list[Label], share: float, seed: int) -> Source:
        columns = self.table.sample(names, share, seed) if share < 1 else self.table.columns(names)
        return source_of_columns(dict(zip(names, columns)), self.table.library)

    def sample(self, share: float, seed: int) -> Source:
        names, table = self.roles.columns, self.table
        others = filter(table.holds_labels, outermost(table.names, unsearched(self.roles)))
        if share >= _SHARE_WITH_OTHERS:
            # A column that was not asked for may fail, and must not stop the analysis.
            with suppress(Exception):
                wanted = {*names, *others}
                return self._source([name for name in table.names if name in wanted], share, seed)
        return self._source(names, share, seed)

    def rows(self, source: Source) -> Encoded:
        return for_family(self.encoded(frame_of(source, self.roles)), self.roles, self.spec, 0)

    def every_row(self, what: str, instead: str) -> Encoded:
        self.table.refuse_past_memory(len(self.roles.columns), what, instead)
        return self.rows(self._source(self.roles.columns, 1, 0))


def read_lazily(
    table: LazyTable,
    roles: Roles,
    reference: Label,
    spec: Spec,
    backend: Backend,
    options: Options,
    in_memory: Callable[[], Study],
) -> Study:
    """By its sums if they are enough, and otherwise `in_memory` if it fits there."""
    try:
        _require_sums_only(table, roles, spec, options.optional)
        study, reason = _from_sums(table, roles, reference, spec, backend, options.seed), None
    except NeedsEveryRowError as error:
        reason = str(error)
    if reason is not None:
        instead = "Do without it, or filter or sample the table first."
        table.refuse_past_memory(len(roles.columns), reason, instead)
        study = in_memory()
    return dataclasses.replace(study, engine=Engine(table.engine, reason))


def _from_sums(
    table: LazyTable, roles: Roles, reference: Label, spec: Spec, backend: Backend, seed: int
) -> Study:
    """Only the cells' sums come into memory, with a sample of the rows for checks and plots."""
    table = table.with_logs(roles.y) if spec.family == "lognormal" else table
    reader, (columns, *further) = _Reader(table, roles, spec, backend), _batches(table, roles)
    found, cells = reader.sums(columns)
    layout, sizes = Layout.of(reader.encoder, reference), np.bincount(cells.segment, found.n_rows)
    share = min(SAMPLED_ROWS, _SAMPLED_VALUES // len(roles.columns)) / sizes.sum()
    sample = reader.sample(share, seed)
    rows = reader.rows(sample).detached()
    if share >= 1 and rows.group.size != sizes.sum():
        raise ValueError(_CHANGED)
    spec = spec_for(spec, reader.encoder, rows)
    fits = [reader.fitted(found, cells, columns, layout, spec)]
    fits += [reader.fitted(*reader.sums(own), own, layout, spec) for own in further]
    at_hand = TableRows(rows, layout, read_all=reader.every_row if share < 1 else None)
    return study_of(
        reader.encoder,
        layout,
        sizes,
        side_by_side(fits),
        backend,
        at_hand,
        others_of(sample, roles),
        {},
    )
