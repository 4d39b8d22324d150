"""The scale on which a family's lines are straight, and the words for effects on it."""

import math

import numpy as np

from jaxreg._core.text import Number, label_text, number
from jaxreg._core.types import AnyArray, Label
from jaxreg._study.study import Study


def exponential(values: AnyArray | Number) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(values)


class Scale:
    """That of y itself, on which effects are differences."""

    units = ""
    """Of the lines, if they are not y's."""
    ratio = ""
    """What the exponential of a difference is called, if anything."""
    is_plural = False
    """Of `measure`."""
    method = "least squares"

    def __init__(self, study: Study) -> None:
        self._study = study

    def response(self, y: Label) -> str:
        """What is modelled, on y's own scale."""
        return label_text(y)

    def level(self, y: Label) -> str:
        """What the lines' height is."""
        return label_text(y)

    def measure(self, y: Label) -> str:
        """What effects are told of."""
        return self.level(y)

    def modelled(self, y: Label) -> str:
        """For a title."""
        return label_text(y)

    def mean(self, height: AnyArray) -> np.ndarray:
        """The response at a height of the lines."""
        return np.asarray(height)

    @property
    def verb(self) -> str:
        return "are" if self.is_plural else "is"

    def digits(self, effect: Number) -> int:
        """How many it takes to show an effect of this size in a table."""
        return 3

    def text(self, effect: Number) -> str:
        """A difference between heights, as a sentence tells it."""
        return number(effect, 3)

    def compared(self, gap: Number) -> tuple[str, str]:
        """What goes before the other group, and what before the reference."""
        return f"{self.text(gap).lstrip('-')} {'lower' if gap < 0 else 'higher'}", "than"

    def change(self, rise: Number) -> tuple[str, str]:
        """A verb and an amount, as in "falls by 2"."""
        return "falls" if rise < 0 else "rises", number(np.abs(rise), 3)


class _Ratios(Scale):
    """A scale of logs, on which effects are ratios."""

    def mean(self, height: AnyArray) -> np.ndarray:
        return exponential(height)

    def digits(self, effect: Number) -> int:
        """A ratio near 1 needs more, to show how far it is from that."""
        size = abs(float(effect))
        lost = -math.floor(math.log10(size)) - 1 if 0 < size < 0.1 else 0
        return 3 + min(lost, 9)

    def text(self, effect: Number) -> str:
        return number(exponential(effect), self.digits(effect))

    def compared(self, gap: Number) -> tuple[str, str]:
        return f"{self.text(gap)} times as high", "as"

    def change(self, rise: Number) -> tuple[str, str]:
        return f"{self.verb} multiplied", self.text(rise)


class _Percentages(_Ratios):
    """That of log y."""

    units, ratio = "logs", "ratio"

    def level(self, y: Label) -> str:
        return f"log {label_text(y)}"

    def measure(self, y: Label) -> str:
        return label_text(y)

    def modelled(self, y: Label) -> str:
        return self.level(y)

    def text(self, effect: Number) -> str:
        return f"{number(100 * (exponential(effect) - 1), 3)}%"

    def compared(self, gap: Number) -> tuple[str, str]:
        return Scale.compared(self, gap)

    def change(self, rise: Number) -> tuple[str, str]:
        return "falls" if rise < 0 else "rises", self.text(rise).lstrip("-")


class _Rates(_Ratios):
    """That of the log of a mean count."""

    units, ratio = "logs", "rate ratio"

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        name = "Poisson" if study.spec.family == "poisson" else "negative binomial"
        self.method = f"{name} regression"

    def response(self, y: Label) -> str:
        if self._study.roles.size is None:
            return f"the mean of {label_text(y)}"
        return f"the rate of {self.modelled(y)}"

    def level(self, y: Label) -> str:
        return f"the log {self.response(y).removeprefix('the ')}"

    def measure(self, y: Label) -> str:
        return self.response(y)

    def modelled(self, y: Label) -> str:
        if (exposure := self._study.roles.size) is None:
            return label_text(y)
        return f"{label_text(y)} per {self._study.unit_of(exposure)} of {label_text(exposure)}"


class _Probits(Scale):
    """That of a probability's normal deviate."""

    units, method = "probits", "probit regression"

    def _event(self, y: Label) -> str:
        if self._study.has_trials:
            return label_text(y)
        return f"{label_text(y)} = {label_text(self._study.events.get(y, 1))}"

    def response(self, y: Label) -> str:
        return f"the probability of {self._event(y)}"

    def level(self, y: Label) -> str:
        return f"the probit of {self._event(y)}"

    def modelled(self, y: Label) -> str:
        trials = f" of {label_text(self._study.roles.size)}" if self._study.has_trials else ""
        return self._event(y) + trials

    def mean(self, height: AnyArray) -> np.ndarray:
        return np.vectorize(math.erfc, [float])(-np.asarray(height) / math.sqrt(2)) / 2


class _Odds(_Ratios, _Probits):
    """That of log odds."""

    units, ratio, method, is_plural = "log odds", "odds ratio", "logistic regression", True

    def level(self, y: Label) -> str:
        return f"the logit of {self._event(y)}"

    def measure(self, y: Label) -> str:
        return f"the odds of {self._event(y)}"

    def mean(self, height: AnyArray) -> np.ndarray:
        return 1 / (1 + exponential(-height))


def scale_of(study: Study) -> Scale:
    if study.spec.family == "lognormal":
        return _Percentages(study)
    scales = {"identity": Scale, "log": _Rates, "logit": _Odds, "probit": _Probits}
    return scales[study.spec.link](study)
