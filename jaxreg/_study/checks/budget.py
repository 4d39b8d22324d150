"""How much the checks may do, so that printing a report is never a second analysis.

The costs are rough nanoseconds on one CPU core. They are counted and not timed, so a table always
gets the same checks.
"""

from typing import NamedTuple

import numpy as np

from jaxreg._study.study import Study
from jaxreg._tables.others import MOST_ROWS

_FOR_RESIDUALS = 1.2e9
_STEPS = 4
"""A search for the estimates costs about so many fits by least squares."""
_MOST_ROWS, _FEWEST_ROWS = 2**19, 2000
"""The first bounds the memory. Below the second, some datasets are left out in place of rows."""


class Sample(NamedTuple):
    """What the checks read."""

    rows: np.ndarray
    """Their positions, in order. All have a design."""
    outcomes: np.ndarray
    n_datasets: int
    has_every_row: bool
    """Of those datasets."""


def sample_of(study: Study, n_label_columns: int, n_studies: int) -> Sample:
    """Everything, if that is affordable. Else a seeded sample of rows, and then of datasets."""
    rows, rng = study.rows, np.random.default_rng(0)
    n_rows, n_outcomes, n_subgroups = rows.group.size, len(rows.y), len(study.subgroups)
    fitting = 200 + 20 * len(rows.controls) + len(rows.controls) ** 2 / 4
    per_value = 250 + 25 * (1 + len(rows.x)) ** 2 * (1 + study.spec.is_clustered)
    per_value += int(fitting * (_STEPS if study.spec.traits.searches else 1))
    per_value += int(100 * n_label_columns * min(MOST_ROWS / n_rows, 1))
    n_values = max(int(_FOR_RESIDUALS / per_value) // n_studies, 1)
    if n_rows * n_outcomes <= n_values and n_rows <= _MOST_ROWS:
        every = np.flatnonzero(rows.has_design())
        return Sample(every, np.arange(n_outcomes), study.n_datasets, True)
    wanted = min(max(n_values // n_outcomes, _FEWEST_ROWS * n_subgroups), n_values, _MOST_ROWS)
    has_every_row = wanted >= n_rows or n_rows <= _FEWEST_ROWS * n_subgroups
    levels = [rows.cluster] if study.spec.is_mixed and rows.cluster is not None else rows.absorbed
    if wanted >= n_rows:
        chosen = np.arange(n_rows)
    elif has_every_row:
        chosen = _of_some_labels(rows.segment, wanted / n_rows, rng)
    elif levels:  # A level's effect needs all its rows.
        chosen = _of_some_labels(levels[0], wanted / n_rows, rng)[: 2 * wanted]
    else:  # The other columns are known for the first rows, and gross errors are extremes.
        first, columns = np.arange(min(MOST_ROWS, wanted // 2)), [*rows.x, rows.y[0]]
        drawn = rng.integers(n_rows, size=wanted - first.size)
        chosen = np.unique(np.concatenate([first, drawn, *map(_extremes, columns)]))
    chosen = chosen[rows._replace(y=rows.x[0][None]).at(chosen).has_design()]
    count = min(max(n_values // max(chosen.size, 1), 1), n_outcomes)
    outcomes = np.sort(rng.permutation(n_outcomes)[:count])
    return Sample(chosen, outcomes, count * np.unique(rows.segment[chosen]).size, has_every_row)


def _of_some_labels(codes: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    n_labels = int(codes.max()) + 1
    is_chosen = rng.permutation(n_labels) < max(share * n_labels, 1)
    return np.flatnonzero(np.append(is_chosen, False)[codes])


def _extremes(column: np.ndarray) -> np.ndarray:
    return np.array([np.argmax(column == extreme.reduce(column)) for extreme in (np.fmin, np.fmax)])
