"""The scale on which a family's lines are straight, and the words for effects on it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxreg._core.text import Number, number
from jaxreg._core.types import AnyArray


def exponential(values: AnyArray | Number) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(values)


def _inverse_logit(height: AnyArray) -> np.ndarray:
    return 1 / (1 + exponential(-height))


def _inverse_probit(height: AnyArray) -> np.ndarray:
    return np.vectorize(math.erfc, [float])(-np.asarray(height) / math.sqrt(2)) / 2


class Scale(NamedTuple):
    """In its words, {y} is the outcome: with its event, or per unit of its exposure."""

    mean: Callable[[AnyArray], np.ndarray] = np.asarray
    """The response at a height of the lines."""
    units: str = ""
    """Of the lines, if they are not y's."""
    ratio: str = ""
    """What the exponential of a difference is called, if anything."""
    response: str = "{y}"
    """What is modelled, on y's own scale."""
    level: str = "{y}"
    """What the lines' height is."""
    measure: str = "{y}"
    """What effects are told of."""
    verb: str = "is"
    """That follows the measure."""
    is_in_percent: bool = False
    """Whether a sentence tells a ratio as a percentage."""

    def shown(self, effect: AnyArray | Number) -> np.ndarray:
        """As a table or an axis has it: as the ratio, if there is one."""
        return exponential(effect) if self.ratio else np.asarray(effect)

    def digits(self, effect: Number) -> int:
        """A ratio near 1 needs more, to show how far it is from that."""
        size = abs(float(effect))
        if not (self.ratio and 0 < size < 0.1):
            return 3
        return 3 + min(-math.floor(math.log10(size)) - 1, 9)

    def text(self, effect: Number) -> str:
        """A difference between heights, as a sentence tells it."""
        if self.is_in_percent:
            return f"{number(100 * (exponential(effect) - 1), 3)}%"
        return number(self.shown(effect), self.digits(effect))

    def compared(self, gap: Number) -> tuple[str, str]:
        """What goes before the other group, and what before the reference."""
        if self.ratio and not self.is_in_percent:
            return f"{self.text(gap)} times as high", "as"
        return f"{self.text(gap).lstrip('-')} {'lower' if gap < 0 else 'higher'}", "than"

    def change(self, rise: Number) -> tuple[str, str]:
        """A verb and an amount, as in "falls by 2"."""
        if self.ratio and not self.is_in_percent:
            return f"{self.verb} multiplied", self.text(rise)
        return "falls" if rise < 0 else "rises", self.text(rise).lstrip("-")


PLAIN = Scale()
PERCENTAGES = Scale(exponential, units="logs", ratio="ratio", level="log {y}", is_in_percent=True)
COUNTS = Scale(
    exponential,
    units="logs",
    ratio="rate ratio",
    response="the mean of {y}",
    level="the log mean of {y}",
    measure="the mean of {y}",
)
RATES = COUNTS._replace(
    response="the rate of {y}", level="the log rate of {y}", measure="the rate of {y}"
)
ODDS = Scale(
    _inverse_logit,
    units="log odds",
    ratio="odds ratio",
    response="the probability of {y}",
    level="the logit of {y}",
    measure="the odds of {y}",
    verb="are",
)
PROBITS = Scale(
    _inverse_probit,
    units="probits",
    response="the probability of {y}",
    level="the probit of {y}",
    measure="the probit of {y}",
)
HAZARDS = Scale(
    exponential,
    units="log hazards",
    ratio="hazard ratio",
    response="the hazard of {y}",
    level="the log hazard of {y}",
    measure="the hazard of {y}",
)
SCALES = {
    ("gaussian", "identity"): (PLAIN, "least squares"),
    ("lognormal", "identity"): (PERCENTAGES, "least squares"),
    ("binomial", "logit"): (ODDS, "logistic regression"),
    ("binomial", "probit"): (PROBITS, "probit regression"),
    ("poisson", "log"): (COUNTS, "Poisson regression"),
    ("negative_binomial", "log"): (COUNTS, "negative binomial regression"),
    ("cox", "log"): (HAZARDS, "Cox regression"),
}
"""For each family and link, its scale and the name of its method."""
