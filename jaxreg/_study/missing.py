"""Which columns' missing values cost a study its rows."""

import numpy as np

from jaxreg._core.text import label_text, listed
from jaxreg._core.types import Label
from jaxreg._study.study import Study


def _lacking(study: Study) -> dict[Label, np.ndarray]:
    """For each column of the design, the rows that it leaves out."""
    rows, roles = study.rows, study.roles
    variables = [*study.x, *rows.x[len(roles.x) :]]
    lacking = {name: np.isnan(x) for name, x in zip(roles.variables, variables)}
    lacking |= {name: np.isnan(z) for name, z in zip(study.controls, rows.controls)}
    if rows.weights is not None:
        lacking[roles.weights] = ~(rows.weights > 0)
    if rows.size is not None:
        lacking[roles.size] = ~(rows.size > 0)
    coded = zip((*roles.absorb, roles.cluster), (*rows.absorbed, rows.cluster))
    of_codes = {name: codes < 0 for name, codes in coded if codes is not None}
    # A row without a cluster or a level was put in no group, whatever its own.
    no_group = (rows.group < 0) & ~np.any([*of_codes.values()], 0)
    return lacking | of_codes | {roles.group: no_group}


def why_no_rows(study: Study) -> str | None:
    """The cause, if no dataset has a row to use."""
    if study.state.moments.count.any():
        return None
    if not study.has_rows:
        return "every row lacks a value in one of the columns"
    outcomes, weights = study.roles.y, study.roles.weights
    y = label_text(outcomes[0]) if len(outcomes) == 1 else "an outcome"
    if not (has_y := study.rows.has_any_outcome()).any():
        return f"no row has a value of {y}"
    lacking = {name: flags[has_y] for name, flags in _lacking(study).items()}
    for name in (name for name, flags in lacking.items() if flags.all()):
        if name in (weights, study.roles.size):
            return f"{label_text(name)} is missing or not positive on every row that has {y}"
        return (
            f"{label_text(name)} is missing on every row that has {y}. If it was recorded once for "
            "each subject, copy it to all of that subject's rows"
        )
    names = [name for name, flags in lacking.items() if flags.any()]
    return f"every row that has {y} lacks one of {listed(names) if names else 'the other columns'}"
