"""A table's outcomes as their family needs them, with the first impossible value named."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxreg._core.text import counted, label_text, number, option
from jaxreg._fitting.design.spec import Spec
from jaxreg._study.options import Adviser
from jaxreg._tables.annotated import dense_blocks
from jaxreg._tables.encoding import Encoded
from jaxreg._tables.roles import Roles
from jaxreg._tables.sources import Places


class _Rule(NamedTuple):
    is_broken: np.ndarray
    text: str
    """With the mend."""
    is_of_size: bool = False
    """Whether the trials, the exposure or `observed` are at fault, and not y."""


def for_family(
    table: Encoded,
    roles: Roles,
    spec: Spec,
    advise: Adviser,
    first_row: int = 0,
    places: Places | None = None,
) -> Encoded:
    """Only the rows that would be used count. `first_row` is this table's place in a stream."""
    if spec.family == "gaussian":
        return table
    has_design, n_checked = table._replace(size=None).has_design(), 0
    has_design &= True if table.size is None else ~np.isnan(table.size)
    size = table.observed if table.size is None else table.size
    for y in dense_blocks(table.y):
        for is_broken, rule, is_of_size in _rules(spec, roles, advise, y, size):
            if is_broken.any() and (is_broken := is_broken & has_design & ~np.isnan(y)).any():
                outcome, row = np.unravel_index(is_broken.argmax(), is_broken.shape)
                name, value = roles.y[n_checked + outcome], y[outcome, row]
                if is_of_size and size is not None:
                    name, value = roles.observed if table.size is None else roles.size, size[row]
                n_more = is_broken[outcome].sum() - 1
                more = f", and is impossible in {counted(n_more, 'more row')}" if n_more else ""
                place = f"row {first_row + row:,}, counting from 0"
                place = place if places is None else places.of(int(row), name)
                raise ValueError(
                    f"{label_text(name)} is {number(value, 10)} in {place}{more}. Under "
                    f"{option('family', spec.family)}, {rule}"
                )
        n_checked += len(y)
    if spec.family != "lognormal":
        return table
    with np.errstate(all="ignore"):
        return table._replace(y=np.log(table.y[:]))


def _are_fractions(values: np.ndarray) -> np.ndarray:
    if not (is_off := values != np.rint(values)).any():
        return is_off
    with np.errstate(invalid="ignore"):
        return np.abs(values - np.rint(values)) > 8 * np.finfo(float).eps * values


def positive_rule(advise: Adviser) -> str:
    poisson = advise(family="poisson", covariance=None)
    if poisson is None:
        return "y must be above 0 and finite."
    return f"y must be above 0 and finite. For ratios where y can be 0, use {poisson}."


def _rules(
    spec: Spec, roles: Roles, advise: Adviser, y: np.ndarray, size: np.ndarray | None
) -> Iterator[_Rule]:
    if spec.family == "lognormal":
        yield _Rule((y <= 0) | (y == np.inf), positive_rule(advise))
        return
    mend = "If this is a code for no answer, make it missing."
    if spec.family == "cox" and size is not None:
        yield _Rule((y < 0) | (y == np.inf), f"a time cannot be negative or infinite. {mend}")
        rule = (
            f"{option('observed')} is 1 for an event and 0 if censored, or has two labels. {mend}"
        )
        yield _Rule((size[None] != 0) & (size != 1), rule, True)
        return
    yield _Rule((y < 0) | (y == np.inf), f"y cannot be negative or infinite. {mend}")
    is_binomial = spec.family == "binomial"
    what, counted_things = ("trials", "successes") if is_binomial else ("exposure", "events")
    if size is not None:
        yield _Rule((size < 0) | (size == np.inf), f"{what} cannot be negative or infinite.", True)
    if is_binomial and size is None:
        yield _Rule(y > 1, f"y is 0 or 1. For numbers of successes, name their {option(what)}.")
    elif is_binomial and size is not None:
        rule = f"there cannot be more successes than the trials in {label_text(roles.size)}."
        yield _Rule(y > size, f"{rule} Those must count the successes and the failures together.")
    elif size is not None:
        yield _Rule((y > 0) & (size == 0), "events need an exposure above 0.", True)
    if spec.takes_fractions:
        return
    if is_binomial and size is not None:
        rule = f"y must count the successes out of {label_text(roles.size)}, and so be whole."
        yield _Rule(_are_fractions(y), f"{rule} If it is their share, multiply it by the trials.")
        yield _Rule(_are_fractions(size), "the trials must be whole numbers.", True)
        return
    mend = f"Give the number of {counted_things}, with any {option(what)}."
    if not is_binomial:
        mend += f" Without {option('covariance')} it need not be."
    yield _Rule(_are_fractions(y), f"y must be a whole number. {mend}")
