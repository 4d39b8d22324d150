"""One statistic's results, with all that the tables, the report and the plots need to show it."""

import dataclasses
from typing import Literal

import numpy as np

from jaxreg._core.types import PyTree
from jaxreg._inference.hypotheses import FTest, ModelTest
from jaxreg._inference.regions.results import CurveRegion

Topic = Literal["lines", "means", "effects", "regions"]
"""What a section of a report and its figures are both about."""


@dataclasses.dataclass(frozen=True)
class Finding:
    """How it is shown follows from its fields.

    Each field becomes a column. An `FTest` is a row among the tests. What has an `estimate` and a
    `pvalue` is a row among a pair's effects, and can be drawn as a forest.
    """

    name: str
    """The start of its columns' names."""
    title: str
    result: PyTree
    """A result or named tuple of arrays over datasets, or over (datasets, pairs) if `by_pair`."""
    by_pair: bool = False
    is_apart: bool = False
    """For an estimate that is not on the lines' scale, and so not among their effects."""
    beside: str | None = None
    """The effect in whose row the report shows this interval, under `title`."""
    is_tabulated: bool = True

    @property
    def fields(self) -> dict[str, np.ndarray]:
        return fields_of(self.result)

    @property
    def is_test(self) -> bool:
        return isinstance(self.result, FTest)

    @property
    def is_effect(self) -> bool:
        return self.by_pair and self.is_on_scale

    @property
    def is_on_scale(self) -> bool:
        """Whether it is an estimate whose exponential may be a ratio."""
        return not self.is_apart and {"estimate", "pvalue"} <= self.fields.keys()


def fields_of(result: PyTree) -> dict[str, np.ndarray]:
    """The public fields, in order. A curve's stretches have a table of their own."""
    if isinstance(result, CurveRegion):
        return {}
    fields = result._asdict() if hasattr(result, "_asdict") else vars(result)
    public = {name: value for name, value in fields.items() if not name.startswith("_")}
    if isinstance(result, ModelTest):
        public["partial_eta_squared"] = result.partial_eta_squared
    return public
