"""Each row's residual and influence, from fitting the rows again."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.types import PyTree
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.dispatch import estimator_of, reader_of
from jaxreg._fitting.estimator import RowDiagnostics
from jaxreg._runtime.engine import read_to_host
from jaxreg._study.batches import padded_subgroups
from jaxreg._study.study import Study
from jaxreg._tables.encoding import Encoded

T = TypeVar("T")


class UsedRows(NamedTuple, Generic[T]):
    """By dataset, and then in the table's order."""

    dataset: np.ndarray
    position: np.ndarray
    group: np.ndarray
    fits: T


def row_diagnostics(spec: Spec, rows: Rows) -> RowDiagnostics:
    return estimator_of(spec).diagnostics(spec, rows)


def row_residuals(spec: Spec, rows: Rows) -> PyTree:
    """With a mixed model's leverages. The others' would be much of the work."""
    found = row_diagnostics(spec, rows)
    return found.residual, found.leverage if spec.is_mixed else None


def residuals_of(study: Study, dataset: int) -> np.ndarray:
    """Of one dataset's used rows, in the table's order."""
    rows, (subgroup, outcome) = study.rows, divmod(dataset, len(study.roles.y))
    own = rows._replace(y=rows.y[outcome, None]).at(np.flatnonzero(rows.segment == subgroup))
    return used_rows(study, own._replace(segment=0 * own.segment), row_residuals).fits[0]


def used_rows(study: Study, rows: Encoded, of_rows: Callable[[Spec, Rows], T]) -> UsedRows[T]:
    n_subgroups = int(rows.segment.max()) + 1
    n_outcomes, parts, has_design = len(rows.y), [], np.append(rows.has_design(), False)
    for codes, data, positions in padded_subgroups(rows, n_subgroups, study.spec.classical):
        with study.backend.for_statistics().active():
            fits = read_to_host(reader_of(data, of_rows), data.operands())
        used = np.nonzero(has_design[positions][:, None] & ~np.isnan(data.y))
        subgroup, outcome, row = used
        position = positions[subgroup, row]
        dataset = codes[subgroup] * n_outcomes + outcome
        parts.append(UsedRows(dataset, position, rows.group[position], take(fits, used)))
    return _by_dataset(parts)


def all_diagnostics(study: Study) -> UsedRows[RowDiagnostics]:
    parts = []
    whole = study.with_every_row("The table of residuals", "Filter the table first.")
    for datasets, part in whole.parts:
        own = used_rows(part, part.rows, row_diagnostics)
        parts.append(own._replace(dataset=datasets[own.dataset]))
    return _by_dataset(parts)


def _by_dataset(parts: list[UsedRows[T]]) -> UsedRows[T]:
    if len(parts) == 1:
        return parts[0]
    every: UsedRows[T] = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    return take(every, every.dataset.argsort(stable=True))
