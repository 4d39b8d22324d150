"""Each row's residual and influence, for the table of residuals, the checks and the plots."""

from typing import NamedTuple

import jax
import numpy as np

from jaxreg._core.batching import take
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.dispatch import estimator_of, reader_of
from jaxreg._fitting.estimator import RowDiagnostics
from jaxreg._runtime.reading import read_to_host
from jaxreg._study.batches import padded_subgroups
from jaxreg._study.study import Study


class UsedRows(NamedTuple):
    """By dataset, and then in the table's order."""

    dataset: np.ndarray
    position: np.ndarray
    """Among the study's rows."""
    fits: RowDiagnostics


def _diagnostics(spec: Spec, rows: Rows) -> RowDiagnostics:
    return estimator_of(spec).diagnostics(spec, rows)


def diagnostics(study: Study, chosen: np.ndarray, outcomes: np.ndarray) -> UsedRows:
    """From the separate lines of these outcomes, fitted to the rows at these positions."""
    rows = study.rows._replace(y=study.rows.y[outcomes]).at(chosen)
    subgroups = np.flatnonzero(np.bincount(rows.segment))
    rows = rows._replace(segment=np.searchsorted(subgroups, rows.segment).astype(np.int32))
    has_design, parts = np.append(rows.has_design(), False), []
    for codes, data, positions in padded_subgroups(rows, subgroups.size, study.spec.classical):
        with study.backend.for_statistics().active():
            fits = read_to_host(reader_of(data, _diagnostics).general, data.operands())
        used = np.nonzero(has_design[positions][:, None] & ~np.isnan(data.y))
        subgroup, outcome, row = used
        dataset = subgroups[codes[subgroup]] * len(study.roles.y) + outcomes[outcome]
        parts.append(UsedRows(dataset, chosen[positions[subgroup, row]], take(fits, used)))
    if len(parts) == 1:
        return parts[0]
    every: UsedRows = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    return take(every, every.dataset.argsort(stable=True))


def diagnostics_of(study: Study, dataset: int) -> RowDiagnostics:
    """Of one dataset's used rows, in the table's order."""
    subgroup, outcome = divmod(dataset, len(study.roles.y))
    chosen = np.flatnonzero(study.rows.segment == subgroup)
    return diagnostics(study, chosen, np.array([outcome])).fits
