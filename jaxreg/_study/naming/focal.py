"""The words for a focal variable, whose effect is a slope that changes with x."""

import numpy as np

from jaxreg._core.text import label_text, number
from jaxreg._core.types import Label
from jaxreg._study.naming.groups import Naming
from jaxreg._study.naming.scale import Scale
from jaxreg._study.options import Options
from jaxreg._study.study import Study

_TITLES = {
    "equal_slopes": "no interaction",
    "slope_difference": "interaction",
    "ancova": "without the interaction",
    "average_distance": "average slope",
}


class FocalNaming(Naming):
    """All the rows are one group, and the one pair is the lines at 0 and 1 of the variable."""

    gap = "slope"
    effect = "effect"
    beyond_data = any_group = "the data"
    sharing_controls = "The model also had"
    points_title = "Simple slopes"
    line_labels = (0, 1)
    pair_codes = np.array([(0, 1)])
    legend_title = None
    slope_test = "the test of the interaction"
    not_compared = "The model could not be fitted"

    def __init__(self, study: Study, options: Options) -> None:
        super().__init__(study, options)
        self.groups = self.named = [""]
        self.places_title = f"Where {self.compared} matters"
        self._x = self.covariates[0]

    def pair(self, pair: int) -> tuple[str, str]:
        return f"low {self.compared}", f"high {self.compared}"

    def contrast(self, pair: int) -> str:
        return f"per unit of {self.compared}"

    def whose(self, group: int) -> str:
        return ""

    def row_label(self, row: int) -> str:
        return f"{self.compared} {number(self._study.rows.x[1][row])}"

    @property
    def titles(self) -> dict[str, str]:
        x = self._x
        return _TITLES | {
            "equal_lines": f"no effect at any {x}",
            "equal_intercepts": f"no effect at {x} = 0",
        }

    def title(self, y: str, x: str) -> str:
        return f"{y} on {self.compared}, moderated by {x}"

    def regressors(self, x: str) -> str:
        return f"{self.compared}, {x} and their product"

    def gap_claim(
        self, subject: str, estimate: float, is_clear: bool, pair: int, scale: Scale
    ) -> str:
        (verb, size), unit = scale.change(estimate), self._study.unit_of(self._roles.focal)
        size = size if is_clear else f"an estimated {size}"
        return f"{subject} {verb} by {size} for each {unit} of {self.compared}"

    def direction(self, pair: int, sign: int) -> str:
        return f"{'higher' if sign > 0 else 'lower'} with more {self.compared}"

    @property
    def counted_slopes(self) -> str:
        return "the interaction is clear"

    def part(self, group: int | None) -> str:
        return "the data"

    @property
    def tested_slopes(self) -> str:
        return label_text(self._study.x_sources[-1])

    def too_few_rows(self, count: np.ndarray, where: str, needed: int) -> str:
        return "there are too few distinct rows for the model and its errors"

    def heights_lost(self, control: Label, others: str) -> str:
        return f"it cannot be told from the effects of {label_text(control)}{others.rstrip(',')}"

    def lines_caption(self, has_only_slopes: bool, has_bands: bool) -> str | None:
        if has_only_slopes:
            return None
        return f"The data, with the fitted line and its band at a few values of {self._x}."

    def gap_caption(self, pair: int) -> str:
        return f"The slope on {self.compared} along {self._x}, above the distribution of {self._x}."
