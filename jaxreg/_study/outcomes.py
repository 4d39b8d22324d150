"""A table's outcomes as their family needs them, with the first impossible value named."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.text import counted, label_text, number, option
from jaxreg._fitting.design.spec import Spec
from jaxreg._tables.annotated import dense_blocks
from jaxreg._tables.encoding import Encoded
from jaxreg._tables.roles import Roles


def for_family(table: Encoded, roles: Roles, spec: Spec, first_row: int) -> Encoded:
    """Only the rows that would be used count. `first_row` is this table's place in a stream."""
    if spec.family == "gaussian":
        return table
    has_design, n_checked = table._replace(size=None).has_design(), 0
    has_design &= True if table.size is None else ~np.isnan(table.size)
    for y in dense_blocks(table.y):
        for is_wrong, is_of_size, rule in _rules(spec, roles, y, table.size):
            if is_wrong.any() and (is_wrong := is_wrong & has_design & ~np.isnan(y)).any():
                outcome, row = np.unravel_index(is_wrong.argmax(), is_wrong.shape)
                name, value = roles.y[n_checked + outcome], y[outcome, row]
                if is_of_size and table.size is not None:
                    name, value = roles.size, table.size[row]
                n_more = is_wrong[outcome].sum() - 1
                more = f", and as impossible in {counted(n_more, 'more row')}" if n_more else ""
                raise ValueError(
                    f"{label_text(name)} is {number(value, 10)} in row {first_row + row:,}, "
                    f"counting from 0{more}. Under {option('family', spec.family)}, {rule}"
                )
        n_checked += len(y)
    if spec.family != "lognormal":
        return table
    with np.errstate(all="ignore"):
        return table._replace(y=np.log(table.y[:]))


def _are_fractions(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.abs(values - np.rint(values)) > 8 * np.finfo(float).eps * values


def _rules(
    spec: Spec, roles: Roles, y: np.ndarray, size: np.ndarray | None
) -> Iterator[tuple[np.ndarray, bool, str]]:
    """Which values break each rule, whether the trials or exposure are at fault, and the mend."""
    if spec.family == "lognormal":
        mend = f"{option('family', 'poisson')} with {option('covariance', 'HC3')}"
        yield (
            (y <= 0) | (y == np.inf),
            False,
            (
                f"y must be above 0 and finite, to have a log. For ratios where y can be 0, "
                f"use {mend}."
            ),
        )
        return
    are_whole, robust = spec.covariance == "pooled", option("covariance", "HC3")
    yield (
        (y < 0) | (y == np.inf),
        False,
        ("y cannot be negative or infinite. If this is a code for no answer, make it missing."),
    )
    if size is not None:
        what = "trials" if spec.family == "binomial" else "exposure"
        yield (size < 0) | (size == np.inf), True, f"the {what} cannot be negative or infinite."
    if spec.family == "binomial" and size is None:
        yield y > 1, False, f"y is 0 or 1. For numbers of successes, name their {option('trials')}."
    elif size is not None and spec.family == "binomial":
        yield (
            y > size,
            False,
            (
                f"there cannot be more successes than the trials in {label_text(roles.size)}. Those "
                "must count the successes and the failures together."
            ),
        )
        yield _are_fractions(size) & are_whole, True, "the trials must be whole numbers."
    elif size is not None:
        yield (y > 0) & (size == 0), True, "events need an exposure above 0."
    counts = "successes, with their " + option("trials")
    counts = counts if spec.family == "binomial" else f"events, with any {option('exposure')}"
    yield (
        _are_fractions(y) & are_whole,
        False,
        (f"y must be whole. Give the number of {counts}. If there is none, use {robust}."),
    )
