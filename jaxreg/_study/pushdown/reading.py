"""The passes over a lazy table: its sums, any that need residuals, and a sample of its rows."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import narwhals.stable.v2 as nw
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
from jaxreg._tables.engines import COPIES, LazyTable, memory_limit
from jaxreg._tables.frames import Frame
from jaxreg._tables.others import outermost
from jaxreg._tables.queries import CHANGED
from jaxreg._tables.roles import Roles
from jaxreg._tables.sampling import sample
from jaxreg._tables.sources import Source, Sources, source_of_columns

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
    numbers = *roles.y, *roles.x_columns, *numeric, *[roles.weights] * (roles.weights is not None)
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


def _refuse_without_logs(found: CellSums, cells: Encoded, columns: Columns, spec: Spec) -> None:
    is_infinite = np.ravel(np.isinf(found.sums.first[cells.group >= 0, :, -1]).any(0))
    for *_, name in itertools.compress(columns.variables, is_infinite):
        raise ValueError(
            f"{label_text(name)} has a value without a log. Under "
            f"{option('family', 'lognormal')}, {positive_rule(spec)}"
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
            raise ValueError(CHANGED)
        self._n_labels = n_labels
        return rows

    def _coded(self, found: CellSums) -> Encoded:
        """The cells as rows, with ones for their numbers. One that is not used has no group."""
        names, labels, _, n_rows = found.cells
        ones = np.ones(n_rows.size)
        own = {
            name: as_column(name, c.to_native()) for name, c in zip(names, labels.iter_columns())
        }
        frame = Frame(dict.fromkeys(self.roles.columns, ones) | own, self.table.library)
        cells = self.encoded(frame, ones[None])
        return cells._replace(group=np.where(cells.has_design(), cells.group, -1))

    def sums(self, columns: Columns) -> tuple[CellSums, Encoded]:
        progress, guess = self.backend.progress, Guess.from_first_rows(self.table, columns.numbers)
        cells = self._coded(found := summed(self.table, columns, guess, progress))
        if self.spec.family == "lognormal":
            _refuse_without_logs(found, cells, columns, self.spec)
        line = np.where(cells.group < 0, -1, cells.segment * self.encoder.n_groups + cells.group)
        better = better_centres(found, columns, (*self.roles.compared, *self.roles.by), line)
        if better is None:
            return found, cells
        again = summed(self.table, columns, better, progress)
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

    def require_few_moments(self, cells: Encoded, columns: Columns) -> None:
        """Each subgroup, or each cluster in it, gets a matrix of all the variables and dummies."""
        n_units, n_groups = self.encoder.n_subgroups, self.encoder.n_groups
        if cells.cluster is not None:
            n_units = np.unique(cells.cluster * np.int64(n_units) + cells.segment).size
        size = 1 + columns.n_covariates + len(cells.controls)
        n_sums = n_units * n_groups * len(columns.variables) * size**2
        width = len(self.roles.columns) + len(cells.controls)
        _require_few_sums(self.table, cells.group.size, n_sums, width)

    def rows(self, source: Source) -> Encoded:
        return for_family(self.encoded(frame_of(source, self.roles)), self.roles, self.spec)

    def every_row(self, what: str, instead: str) -> Encoded:
        self.table.refuse_past_memory(len(self.roles.columns), what, instead)
        rows = self.rows(_drawn(self.table, self.roles.columns, 1, 0))
        if rows.group.size != self.table.n_rows:
            raise ValueError(CHANGED)
        return rows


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


def read_lazily(
    table: LazyTable,
    roles: Roles,
    reference: Label,
    spec: Spec,
    backend: Backend,
    options: Options,
    in_memory: Callable[[Sources], Study],
) -> Study:
    """A large table by its sums if they are enough, and any other `in_memory` if it fits there."""
    if not table.n_rows:
        raise ValueError(EMPTY)
    if table.fits_easily(len(roles.columns)):
        return in_memory(Sources.of_one(_with_others(table, roles)))
    try:
        _require_sums_only(table, roles, spec, options.optional)
        study, reason = _from_sums(table, roles, reference, spec, backend, options.seed), None
    except NeedsEveryRowError as error:
        reason, instead = str(error), error.instead
    if reason is not None:
        table.refuse_past_memory(len(roles.columns), reason, instead)
        study = in_memory(Sources.of_one(_with_others(table, roles)))
    return dataclasses.replace(study, engine=Engine(table.engine, reason))


def _from_sums(
    table: LazyTable, roles: Roles, reference: Label, spec: Spec, backend: Backend, seed: int
) -> Study:
    """Only the cells' sums come into memory, with a sample of the rows for checks and plots."""
    if table.n_rows > _MOST_ROWS:
        raise ValueError(
            f"The table has {table.n_rows:,} rows, and at most {_MOST_ROWS:,} can be counted. "
            "Analyse it in parts, and combine those with pool_effects."
        )
    table = table.with_logs(roles.y) if spec.family == "lognormal" else table
    reader, (columns, *further) = _Reader(table, roles, spec, backend), _batches(table, roles)
    n_terms, width = len(columns.variables) * len(columns.variables[0]) ** 2, len(roles.columns)
    in_flight = n_terms * min(table.n_rows, _ROWS_IN_FLIGHT)
    if in_flight > max(COPIES * table.n_rows * width, _FEW_VALUES):
        raise NeedsEveryRowError(f"A model of {width:,} columns, with so many products,")
    n_cells = _n_cells(table, roles)
    _require_few_sums(table, n_cells, n_cells * n_terms, width)
    found, cells = reader.sums(columns)
    reader.require_few_moments(cells, columns)
    layout = Layout.of(reader.encoder, reference)
    share = min(SAMPLED_ROWS, _SAMPLED_VALUES // len(roles.columns)) / table.n_rows
    drawn = _with_others(table, roles, share, seed)
    rows = reader.rows(drawn).detached()
    if share >= 1 and rows.group.size != table.n_rows:
        raise ValueError(CHANGED)
    spec = spec_for(spec, reader.encoder, rows)
    fits = [reader.fitted(found, cells, columns, layout, spec)]
    fits += [reader.fitted(*reader.sums(own), own, layout, spec) for own in further]
    at_hand = TableRows(rows, layout, read_all=reader.every_row if share < 1 else None)
    return study_of(
        reader.encoder,
        layout,
        np.bincount(cells.segment, found.cells.n_rows),
        side_by_side(fits),
        backend,
        at_hand,
        others_of(drawn, roles),
        {},
    )
