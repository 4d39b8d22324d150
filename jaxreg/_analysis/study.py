"""A table reduced to sums: one dataset for each subgroup and outcome, in that order."""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeVar

import jax
import numpy as np

from jaxreg._analysis.accumulation import merged, table_sums
from jaxreg._analysis.clustering import with_clusters
from jaxreg._core.batching import take
from jaxreg._core.dates import TimeKind
from jaxreg._core.types import Index, Label
from jaxreg._fitting.model import Sums
from jaxreg._fitting.moments import extent_of
from jaxreg._fitting.rows import Spec
from jaxreg._inference.request import Request, Statistic, from_operands
from jaxreg._runtime.devices import Backend
from jaxreg._runtime.engine import run_to_host
from jaxreg._runtime.notices import progress_bar
from jaxreg._tables.encoding import Encoded, Encoder
from jaxreg._tables.frames import Frame
from jaxreg._tables.roles import Roles
from jaxreg._tables.sources import Sources

T = TypeVar("T")
Datasets = slice | list[int] | np.ndarray
EVERY = slice(None)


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
    sums: Sums
    """On the host in float64, with an axis of datasets."""
    backend: Backend
    read_rows: Callable[[], Encoded] | None
    """None for a stream, which keeps no rows."""

    @property
    def n_datasets(self) -> int:
        return self.sums.shape[0]

    def is_date(self, column: Label) -> bool:
        return self.times.get(column) == "date"

    def compute(self, statistic: Statistic[T], request: Request, datasets: Datasets = EVERY) -> T:
        """A statistic of these datasets, as NumPy arrays in float64."""
        sums = take(self.sums, datasets)
        with self.backend.for_statistics().active():
            operands = request.operands(sums.spec)
            return run_to_host(from_operands(statistic), fit=sums.operand(), **operands)

    def observed(self, datasets: Datasets | int, groups: Index = EVERY) -> np.ndarray:
        """Each covariate's (least, greatest) over these groups; infinite if they have no rows."""
        extent = take(extent_of(self.sums.moments), datasets)
        low, high = extent.low[..., groups, :], extent.high[..., groups, :]
        return np.stack([low.min(-2), high.max(-2)], -1)

    @cached_property
    def rows(self) -> Encoded:
        """The rows, with groups and subgroups coded by their final positions."""
        if self.read_rows is None:
            raise ValueError(
                "This needs the rows, and a stream of tables keeps none. Pass one table."
            )
        return self.read_rows()

    def centred_rows(self) -> Encoded:
        """In float32, the rows less their subgroup's mean, so that rounding keeps their spread."""
        rows = self.rows
        if self.backend.precision == "float64":
            return rows
        centred = partial(about_cell_means, cell=rows.segment)
        x, controls = jax.tree.map(centred, (rows.x, rows.controls))
        return rows._replace(x=x, controls=controls, y=np.apply_along_axis(centred, 1, rows.y))

    def refitted(self, rows: Encoded, spec: Spec, n_subgroups: int | None = None) -> "Study":
        """With the sums of other rows or another model, of the same groups."""
        n_subgroups = n_subgroups or len(self.subgroups)
        sums = table_sums(rows, n_subgroups, spec, self.backend)
        sums = _as_datasets(sums, np.arange(n_subgroups), np.arange(spec.n_groups))
        if spec.is_clustered:
            sums = with_clusters(sums, rows, spec, self.backend)
        return dataclasses.replace(self, sums=sums)


def about_cell_means(column: np.ndarray, cell: np.ndarray) -> np.ndarray:
    keep = np.isfinite(column)
    total, count = np.bincount(cell, np.where(keep, column, 0)), np.bincount(cell, keep)
    return column - (total / np.maximum(count, 1))[cell]


def _as_datasets(sums: Sums, subgroups: np.ndarray, groups: np.ndarray) -> Sums:
    """With these subgroups and groups in this order, and one axis of datasets."""
    return jax.tree.map(
        lambda leaf: leaf.take(subgroups, 0).take(groups, 2).reshape(-1, *leaf.shape[2:]), sums
    )


def _recoded(table: Encoded, group_codes: np.ndarray, subgroup_codes: np.ndarray) -> Encoded:
    group = np.append(np.argsort(group_codes), -1).astype(np.int32)[table.group]
    segment = np.argsort(subgroup_codes).astype(np.int32)[table.segment]
    return table._replace(group=group, segment=segment)


def read_study(
    sources: Sources,
    roles: Roles,
    reference: Label,
    spec: Spec,
    backend: Backend,
) -> Study:
    """Read each table once. `spec` learns its number of groups here."""
    frames = (Frame.read(source, roles.columns, roles.y) for source in sources.tables)
    is_stream = sources.is_stream
    encoder, sizes, table = Encoder(roles), np.zeros(0, np.int64), None
    sums: Sums | None = None
    with progress_bar(None, "Reading", backend.progress if is_stream else False, "rows") as bar:
        for frame in filter(lambda frame: frame.size, frames):
            table = encoder.encode(frame)
            sizes = np.pad(sizes, (0, encoder.n_subgroups - sizes.size))
            sizes += np.bincount(table.segment, minlength=sizes.size)
            spec = spec._replace(n_groups=max(encoder.n_groups, 2))
            latest = table_sums(table, encoder.n_subgroups, spec, backend)
            sums = latest if sums is None else merged(sums, latest, backend)
            bar.update(frame.size)
    if table is None or sums is None:
        raise ValueError("The table is empty: it has no rows.")
    groups, group_codes = encoder.groups(reference)
    keys, subgroups, subgroup_codes = encoder.subgroups()
    study = Study(
        roles=roles,
        controls=encoder.controls,
        times=encoder.times,
        groups=groups,
        subgroups=subgroups,
        keys=keys,
        sizes=sizes[subgroup_codes],
        sums=_as_datasets(sums, subgroup_codes, group_codes),
        backend=backend,
        read_rows=None if is_stream else partial(_recoded, table, group_codes, subgroup_codes),
    )
    if not spec.is_clustered:
        return study
    return dataclasses.replace(study, sums=with_clusters(study.sums, study.rows, spec, backend))
