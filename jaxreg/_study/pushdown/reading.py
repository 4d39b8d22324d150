"""The passes over a lazy table: its sums, any that need residuals, and a sample of its rows."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial

import narwhals.stable.v2 as nw
import numpy as np

from jaxreg._core.text import label_text, option
from jaxreg._core.types import Label
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.dispatch import HostState
from jaxreg._runtime.devices import Backend
from jaxreg._study.accumulation import of_outcome, side_by_side
from jaxreg._study.options import Adviser
from jaxreg._study.outcomes import positive_rule
from jaxreg._study.pushdown.residuals import CodedCells
from jaxreg._study.pushdown.subgroups import SplitFit
from jaxreg._study.pushdown.sums import CellSums, Columns, Guess, better_centres, summed
from jaxreg._study.reading import (
    EMPTY,
    Plan,
    TableReader,
    frame_of,
    others_of,
    read_table,
    unsearched,
)
from jaxreg._study.study import Engine, RowsAtHand, Study
from jaxreg._tables.columns import as_column
from jaxreg._tables.encoding import MAX_DUMMIES, Encoded, SubgroupEncoder
from jaxreg._tables.engines import COPIES, LazyTable, memory_limit
from jaxreg._tables.frames import Frame
from jaxreg._tables.others import outermost
from jaxreg._tables.queries import CHANGED, sample
from jaxreg._tables.roles import Roles
from jaxreg._tables.sources import Source, source_of_columns

SAMPLED_ROWS, _SAMPLED_VALUES = 2**18, 2**24
_SHARE_WITH_OTHERS = 0.1
"""In a smaller sample few rows share a subject, and reading the other columns would not pay."""
_TERMS_AT_ONCE = 1000
_MOST_OUTCOMES = 200
"""A table of more is taken whole if it fits, since an engine is slow to plan so many sums."""
_MOST_ROWS = 2**31 - 1
_MOST_VARIABLES_FOR_RESIDUALS = 16
"""A pass that needs leverages has several terms for each two, and an engine a buffer for each."""
_MOST_COVARIATES_FOR_DF = 3
"""The default's df have a term for each four."""
_ROWS_IN_FLIGHT = 2**18
"""For about so many, an engine holds every term that it is summing."""
_COPIES_OF_SUMS, _FEW_VALUES = 12, 2**24
"""Pooling and solving hold that many times the sums' values. So few cost nothing either way."""


class NeedsEveryRowError(Exception):
    """The sums are not enough. The message names what needs more."""

    def __init__(self, what: str, mend: str = "Do without it") -> None:
        super().__init__(what)
        self.instead = f"{mend}, or filter or sample the table first."


def _require_sums_only(table: LazyTable, roles: Roles, spec: Spec, optional: Iterable[str]) -> None:
    needs_rows = {option(name): name != "potency" for name in optional} | {
        option("family", spec.family): not spec.traits.is_linear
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
    robust = option("covariance", spec.covariance)
    separate = f"If each group has one variance, use {option('covariance', 'separate')}"
    hc2 = f"Use {option('covariance', 'HC2')}, for the same errors on the residual df"
    if spec.is_sandwich and len(roles.x) + len(numeric) >= _MOST_VARIABLES_FOR_RESIDUALS:
        raise NeedsEveryRowError(f"{robust} with {len(numeric):,} numeric controls", separate)
    if spec.covariance == "robust" and len(roles.x) > _MOST_COVARIATES_FOR_DF:
        raise NeedsEveryRowError(f"{robust} with {len(roles.x)} covariates", hc2)
    if spec.covariance == "robust" and spec.keeps_terms and roles.adjust:
        raise NeedsEveryRowError(f"{robust} with the controls' own tests in the ANCOVA table", hc2)
    weights = [] if roles.weights is None else [roles.weights]
    numbers = *roles.y, *roles.x_columns, *numeric, *weights
    unfit = [name for name in numbers if not table.holds_numbers(name)]
    for column in unfit + [name for name in _keys(table, roles) if not table.holds_labels(name)]:
        raise NeedsEveryRowError(f"Converting the column {label_text(column)}")


def _require_few_sums(table: LazyTable, n_cells: int, n_sums: int, width: int) -> None:
    """The sums must take less memory than the rows would, with `width` values in each."""
    needed = _COPIES_OF_SUMS * n_sums
    if needed > max(min(COPIES * table.n_rows * width, memory_limit() / 8), _FEW_VALUES):
        raise NeedsEveryRowError(f"A table of {n_cells:,} cells, whose sums would not be smaller,")


def _n_cells(table: LazyTable, roles: Roles) -> int:
    if (keys := _keys(table, roles)) == tuple(roles.compared):
        return 0  # The groups alone are few, which is worth no pass.
    labels = table.selected(keys)
    cells = labels.group_by(labels.collect_schema().names()).agg(nw.len())
    return int(table.collect(cells.select(nw.len())).item())


def _factors(table: LazyTable, roles: Roles) -> list[Label]:
    return list(filter(table.is_text, roles.adjust))


def _numeric_controls(table: LazyTable, roles: Roles) -> list[Label]:
    return [name for name in roles.adjust if not table.is_text(name)]


def _keys(table: LazyTable, roles: Roles) -> tuple[Label, ...]:
    cluster = [] if roles.cluster is None else [roles.cluster]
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


def _refuse_without_logs(
    found: CellSums, cells: Encoded, columns: Columns, advise: Adviser
) -> None:
    is_infinite = np.ravel(np.isinf(found.sums.first[cells.group >= 0, :, -1]).any(0))
    for *_, name in itertools.compress(columns.variables, is_infinite):
        raise ValueError(
            f"{label_text(name)} has a value without a log. Under "
            f"{option('family', 'lognormal')}, {positive_rule(advise)}"
        )


class _SplitReader:
    """The queries for one way to split the table."""

    def __init__(self, table: LazyTable, reader: TableReader, split: SubgroupEncoder) -> None:
        self.table, self.reader, self.split = table, reader, split
        self.roles = reader.plan.roles._replace(by=split.columns, splits=())
        self._n_labels: tuple[int, ...] | None = None

    def require_few_cells(self) -> None:
        columns, width = next(_batches(self.table, self.roles)), len(self.roles.columns)
        n_terms = len(columns.variables) * len(columns.variables[0]) ** 2
        in_flight = n_terms * min(self.table.n_rows, _ROWS_IN_FLIGHT)
        if in_flight > max(COPIES * self.table.n_rows * width, _FEW_VALUES):
            raise NeedsEveryRowError(f"A model of {width:,} columns, with so many products,")
        n_cells = _n_cells(self.table, self.roles)
        _require_few_sums(self.table, n_cells, n_cells * n_terms, width)

    def subgrouped(self, rows: Encoded, frame: Frame) -> Encoded:
        """The first frame must have all the labels."""
        reader, encoder = self.reader, self.reader.encoder
        segment, _ = reader.segments(self.split, frame)
        n_labels = encoder.n_groups, self.split.n_subgroups, len(encoder.controls)
        if self._n_labels not in (None, n_labels) or encoder.n_groups > len(reader.groups[0]):
            raise ValueError(CHANGED)
        self._n_labels = n_labels
        return reader.with_groups_in_order(rows)._replace(segment=segment)

    def _coded(self, found: CellSums) -> Encoded:
        """The cells as rows, with ones for their numbers. One that is not used has no group."""
        names, labels, _, n_rows = found.cells
        ones, encoder = np.ones(n_rows.size), self.reader.encoder
        own = {
            name: as_column(name, c.to_native()) for name, c in zip(names, labels.iter_columns())
        }
        frame = Frame(dict.fromkeys(self.roles.columns, ones) | own, self.table.library)
        cells = encoder.encode(frame, ones[None])
        for name in encoder.roles.absorb:
            raise NeedsEveryRowError(
                f"With over {MAX_DUMMIES} levels, absorbing {label_text(name)}"
            )
        cells = self.subgrouped(cells, frame)
        return cells._replace(group=np.where(cells.has_design(), cells.group, -1))

    def _sums(self, columns: Columns) -> tuple[CellSums, Encoded]:
        plan, progress = self.reader.plan, self.reader.backend.progress
        guess = Guess.from_first_rows(self.table, columns.numbers)
        found = summed(self.table, columns, guess, progress)
        cells = self._coded(found)
        if plan.spec.family == "lognormal":
            _refuse_without_logs(found, cells, columns, plan.options.advise)
        n_groups = self.reader.encoder.n_groups
        line = np.where(cells.group < 0, -1, cells.segment * n_groups + cells.group)
        better = better_centres(found, columns, (*self.roles.compared, *self.roles.by), line)
        if better is None:
            return found, cells
        again = summed(self.table, columns, better, progress)
        return again, self._coded(again)

    def _require_few_moments(self, cells: Encoded, columns: Columns) -> None:
        """Each subgroup, or each cluster in it, gets a matrix of all the variables and dummies."""
        n_units, n_groups = self.split.n_subgroups, self.reader.encoder.n_groups
        if cells.cluster is not None:
            n_units = np.unique(cells.cluster * np.int64(n_units) + cells.segment).size
        size = 1 + columns.n_covariates + len(cells.controls)
        n_sums = n_units * n_groups * len(columns.variables) * size**2
        width = len(self.roles.columns) + len(cells.controls)
        _require_few_sums(self.table, cells.group.size, n_sums, width)

    def fitted(self) -> tuple[HostState, np.ndarray]:
        """With the axes (subgroups, outcomes); and each subgroup's rows."""
        fits, backend = [], self.reader.backend
        keys = *self.roles.compared, *self.roles.by, *_factors(self.table, self.roles)
        for columns in _batches(self.table, self.roles):
            found, cells = self._sums(columns)
            self._require_few_moments(cells, columns)
            n_numeric = len(columns.variables[0]) - 1 - columns.n_covariates
            coded = CodedCells(
                table=self.table,
                columns=columns,
                incomplete=found.guess.incomplete,
                labels=found.cells,
                model_keys=tuple(dict.fromkeys(keys)),
                cluster_key=self.roles.cluster,
                n_subgroups=self.split.n_subgroups,
                subgroup=cells.segment,
                group=cells.group,
                cluster=cells.cluster,
                dummies=cells.controls[n_numeric:].T,
            )
            spec = self.reader.spec_for(cells)
            fits.append(SplitFit(coded, found.sums.moments(backend), spec, backend).fitted())
        return side_by_side(fits), np.bincount(cells.segment, found.cells.n_rows)

    def every_row(self, position: int, what: str, instead: str) -> Encoded:
        """With the x at this position."""
        names = self.reader.plan.roles.columns
        self.table.refuse_past_memory(len(names), what, instead)
        frame = frame_of(_drawn(self.table, names, 1, 0), self.reader.plan.roles)
        if frame.size != self.table.n_rows:
            raise ValueError(CHANGED)
        return self.reader.for_each_x(self.subgrouped(self.reader.encode(frame), frame))[position]


def _drawn(table: LazyTable, names: list[Label], share: float, seed: int) -> Source:
    columns = sample(table, names, share, seed) if share < 1 else table.columns(names)
    return source_of_columns(dict(zip(names, columns)), table.library)


def _with_others(table: LazyTable, roles: Roles, share: float = 1, seed: int = 0) -> Source:
    """A share of the rows. Where they are few enough, they have the columns that checks look at."""
    others = filter(table.holds_labels, outermost(table.names, unsearched(roles)))
    wanted = {*roles.columns, *others}
    if (
        share >= _SHARE_WITH_OTHERS
        and min(share, 1) * table.n_rows * len(wanted) <= _SAMPLED_VALUES
    ):
        # A column that was not asked for may fail, and must not stop the analysis.
        with suppress(Exception):
            return _drawn(table, [name for name in table.names if name in wanted], share, seed)
    return _drawn(table, roles.columns, share, seed)


def read_lazily(table: LazyTable, plan: Plan, backend: Backend) -> list[Study]:
    """A large table by its sums if they are enough, and any other in memory if it fits there."""
    roles = plan.roles
    if not table.n_rows:
        raise ValueError(EMPTY)
    if table.fits_easily(len(roles.columns)):
        return read_table(_with_others(table, roles), plan, backend)
    try:
        _require_sums_only(table, roles, plan.spec, plan.options.optional)
        studies, reason = _from_sums(table, plan, backend), None
    except NeedsEveryRowError as error:
        reason, instead = str(error), error.instead
    if reason is not None:
        table.refuse_past_memory(len(roles.columns), reason, instead)
        studies = read_table(_with_others(table, roles), plan, backend)
    return [dataclasses.replace(study, engine=Engine(table.engine, reason)) for study in studies]


def _from_sums(table: LazyTable, plan: Plan, backend: Backend) -> list[Study]:
    """Only the cells' sums come into memory, with a sample of the rows for checks and plots."""
    if table.n_rows > _MOST_ROWS:
        raise ValueError(
            f"The table has {table.n_rows:,} rows, and at most {_MOST_ROWS:,} can be counted. "
            "Analyse it in parts, and combine those with pool_effects."
        )
    table = table.with_logs(plan.roles.y) if plan.spec.family == "lognormal" else table
    reader = TableReader(plan, backend, may_absorb=True)
    queries = [_SplitReader(table, reader, split) for split in reader.splits]
    for query in queries:
        query.require_few_cells()
    fits = [query.fitted() for query in queries]

    share = min(SAMPLED_ROWS, _SAMPLED_VALUES // len(plan.roles.columns)) / table.n_rows
    drawn = _with_others(table, plan.roles, share, plan.options.seed)
    frame, others = frame_of(drawn, plan.roles), others_of(drawn, plan.roles)
    if share >= 1 and frame.size != table.n_rows:
        raise ValueError(CHANGED)
    sampled = reader.encode(frame).detached()

    studies = []
    for query, (stored, sizes) in zip(queries, fits):
        each_x, subgroups = (
            reader.for_each_x(query.subgrouped(sampled, frame)),
            query.split.in_order(),
        )
        for position, (roles, rows) in enumerate(zip(reader.roles_for(query.split), each_x)):
            fetch_all = partial(query.every_row, position)
            at_hand = RowsAtHand(rows, rows.x, others, is_sample=share < 1, fetch_all=fetch_all)
            own = of_outcome(stored, position) if plan.roles.own_x else stored
            studies.append(reader.study(roles, subgroups, sizes, own, at_hand))
    return studies
