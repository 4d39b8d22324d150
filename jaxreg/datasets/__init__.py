"""Small datasets for examples and checks. Each is a dict of NumPy arrays that `analyze` takes."""

import csv
import itertools
from collections.abc import Callable
from importlib import resources

import numpy as np

from jaxreg._core import checks

__all__ = [
    "arrays",
    "breast_cancer",
    "budworm",
    "children",
    "depression",
    "eqslo",
    "hsb82",
    "leukemia",
    "litter",
    "potthoff",
    "rogosa",
    "states",
    "toenail",
    "whiteside",
]

Table = dict[str, np.ndarray]


def _read(name: str, *types: Callable[[str], object]) -> Table:
    """The last type is also that of any further columns."""
    text = resources.files(__name__).joinpath(f"{name}.csv").read_text(encoding="utf-8")
    columns = zip(*csv.reader(text.splitlines()))
    kinds = itertools.chain(types, itertools.repeat(types[-1]))
    return {head: np.array(list(map(kind, body))) for kind, (head, *body) in zip(kinds, columns)}


def hsb82() -> Table:
    """7,185 pupils in 160 schools: `school`, `minority`, `sex`, `ses` and `math`.

    High School and Beyond 1982, US National Center for Education Statistics, as distributed in
    R's nlme package (`MathAchieve`).
    """
    return _read("hsb82", int, str, str, float, float)


def whiteside() -> Table:
    """56 weeks of a house's `gas` use and outside `temperature`, before and after `insulation`.

    Collected by Derek Whiteside, as distributed in R's MASS package.
    """
    return _read("whiteside", str, float, float)


def budworm() -> Table:
    """12 batches of tobacco budworm moths: `sex`, the `dose` of an insecticide in micrograms, and
    how many were `dead` or knocked down, of 20 `moths`.

    Collett (1991), as printed in Venables and Ripley's Modern Applied Statistics with S.
    """
    return _read("budworm", str, float, int)


def breast_cancer() -> Table:
    """686 patients: the `days` until the cancer `recurred` (1) or follow-up ended (0), the `arm`,
    the progesterone `receptor` in fmol, `log_receptor`, which is log(receptor + 1), `age`,
    `menopause`, the tumour's `grade` and the positive lymph `nodes`.

    German Breast Cancer Study Group (Schumacher and others 1994), as distributed in R's survival
    package (`gbsg`).
    """
    return _read("breast_cancer", int, int, str, int, float, int, str, int)


def toenail() -> Table:
    """1,908 visits of 294 patients: `patient`, `month`, `treatment`, and whether the nail was
    moderately or severely `infected`.

    De Backer and others (1998), as distributed in R's HSAUR3 package.
    """
    return _read("toenail", int, float, str, int)


def litter() -> Table:
    """74 litters of mice: the mother's `dose`, the litter's mean `weight`, `gesttime` in days and
    the `number` of pups.

    Westfall (1997), as distributed in R's multcomp package.
    """
    return _read("litter", int, float, float, int)


def children() -> Table:
    """198 children: `sex`, `age_months` and `height_inches`.

    AnthroKids (1977), US National Institute of Standards and Technology, as sampled in R's
    Stat2Data package.
    """
    return _read("children", str, float, float)


def depression() -> Table:
    """100 patients of the Beat the Blues trial, with a row for each of 4 visits: `patient`,
    `treatment` (TAU, treatment as usual, or BtheB), `drug`, the episode's `length`, the Beck
    Depression Inventory at `baseline`, `month` and `bdi`, which is NaN once a patient has left.

    Proudfoot and others (2003), as distributed in R's HSAUR3 package (`BtheB`).
    """
    return _read("depression", int, str, str, str, float, float, lambda bdi: float(bdi or "nan"))


def states() -> Table:
    """The 50 US states in the 1970s: `state`, `population` in thousands, `income` per head in
    dollars, `illiteracy` and `hs_grad` in percent, `life_exp`, `murder` per 100,000, `frost` in
    days and `area` in square miles.

    US Bureau of the Census (1977), as distributed in R's `state.x77`.
    """
    return _read("states", str, float)


def leukemia() -> Table:
    """123 patients with acute lymphoblastic leukemia: `patient`, `age`, `sex`, `lineage` (B or T),
    and the log2 expression of 400 probes, whose names end in `_at`.

    Chiaretti and others (2004), as distributed in Bioconductor's ALL package by Xiaochun Li, under
    the Artistic License 2.0. These are the most variable of its 12,625 probes, to three decimals.
    """
    return _read("leukemia", str, float, str, str, float)


def rogosa() -> Table:
    """`group`, `x` and `y` from Table 1 of David Rogosa's Comparing Nonparallel Regression Lines.

    He subtracts group B from group A, so pass `reference="B"` for his signs.
    """
    return _read("rogosa", str, float, float)


def eqslo() -> Table:
    """`group`, `x` and `y` from W. Gregory Alvord's Two Group Straight Line ANCOVA."""
    return _read("eqslo", str, float, float)


def potthoff() -> Table:
    """`group`, `x` and `y` from Richard F. Potthoff's 1962 illustration of his test."""
    return _read("potthoff", str, float, float)


_ROLES = {
    "children": (children, "age_months", "height_inches", "sex", "girl"),
    "hsb82": (hsb82, "ses", "math", "sex", "Female"),
    "whiteside": (whiteside, "temperature", "gas", "insulation", "Before"),
    "rogosa": (rogosa, "x", "y", "group", "B"),
    "eqslo": (eqslo, "x", "y", "group", "one"),
    "potthoff": (potthoff, "x", "y", "group", "one"),
}


def arrays(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A dataset's (x, y, group codes) for the array functions, coded as its source compares them.

    Args:
        name: The name of one of this module's two-group datasets, such as "whiteside".

    >>> x, y, group = arrays("eqslo")
    >>> print(group)
    [0 0 0 0 0 1 1 1 1 1]
    """
    load, x, y, group, reference = _ROLES[checks.option("name", name, _ROLES)]
    table = load()
    return table[x], table[y], (table[group] != reference).astype(np.int32)
