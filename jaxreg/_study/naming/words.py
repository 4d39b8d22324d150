"""The words for a comparison of groups, and those that a focal variable has in their place."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jaxreg._core.text import Span, counted, label_text, listed, number, position
from jaxreg._core.types import AnyArray, Label
from jaxreg._study.naming.scale import COUNTS, HAZARDS, RATES, SCALES, Scale
from jaxreg._study.options import Options
from jaxreg._study.study import EVERY, Study
from jaxreg._tables.labels import are_bare

_CURVE_TITLES = {"equal_lines": "equal curves", "equal_slopes": "parallel curves"}


class Naming:
    """What a study's groups, pairs, datasets and effects are called."""

    gap = "gap"
    """What is estimated at a value of x."""
    effect = "gap"
    """What may be clear there."""
    beyond_data = "the data of one group or both"
    any_group = "any group"
    sharing_controls = "All groups shared"
    points_title = "Differences at chosen points"
    places_title = "Where they differ"

    def __init__(self, study: Study, options: Options) -> None:
        self._study, self._roles, self._spec = study, study.roles, study.spec
        self._options, self._pairs = options, options.pairs
        self.scale, self.method = SCALES[study.spec.family, study.spec.link]
        if self.scale == COUNTS and study.roles.size is not None:
            self.scale = RATES
        self.compared = listed(study.roles.compared)
        self.covariates = list(map(label_text, study.roles.x))
        self.terms = [f"log {x}" if study.spec.curve == "log" else x for x in self.covariates]
        """What the slopes or shapes are on."""
        self.line, self.slope = ("curve", "shape") if study.spec.bends else ("line", "slope")

    # Groups and pairs

    @property
    def line_labels(self) -> Sequence[Label]:
        """Whose lines a fit shows."""
        return self._study.groups

    @property
    def pair_codes(self) -> np.ndarray:
        """Each pair's positions among those."""
        return self._pairs

    @property
    def legend_title(self) -> str | None:
        """Over the names of the rows' groups, if they have any."""
        return label_text(self._roles.group)

    @cached_property
    def groups(self) -> list[str]:
        return list(map(label_text, self._study.groups))

    @cached_property
    def named(self) -> list[str]:
        """The groups, as a sentence names them."""
        if self._study.crossing is None and are_bare(self._study.groups):
            return [f"{self.compared} = {group}" for group in self.groups]
        return self.groups

    def pair(self, pair: int) -> tuple[str, str]:
        """The reference, then the other group."""
        reference, other = self._pairs[pair]
        return self.named[reference], self.named[other]

    def within(self, name: str) -> str:
        """Such as "in Male" or "for smoke = 1"."""
        return f"{'for' if ' = ' in name else 'in'} {name}"

    def contrast(self, pair: int) -> str:
        reference, other = self._pairs[pair]
        if self._study.crossing is not None:
            (first, second), stratum = self.in_stratum(pair)
            return f"{second} - {first} {stratum}"
        return f"{self.groups[other]} - {self.groups[reference]}"

    def whose(self, group: int) -> str:
        """What follows a count of rows or clusters."""
        return f" for {self.named[group]}"

    def row_label(self, row: int) -> str:
        return self.named[self._study.rows.group[row]]

    # Datasets

    def _y(self, dataset: int) -> Label:
        return self._roles.y[dataset % len(self._roles.y)]

    def outcome(self, dataset: int) -> str:
        return label_text(self._y(dataset))

    def _in_words(self, dataset: int) -> str:
        """With its event, or per unit of its exposure."""
        study, y, size = self._study, self.outcome(dataset), self._roles.size
        if self._spec.family == "binomial" and not study.has_trials:
            return f"{y} = {label_text(study.events.get(self._y(dataset), 1))}"
        if (observed := self._roles.observed) is not None:
            return f"{label_text(observed)} = {label_text(study.events.get(observed, 1))}"
        if self.scale == RATES:
            return f"{y} per {study.unit_of(size)} of {label_text(size)}"
        return y

    def response(self, dataset: int) -> str:
        """What is modelled, such as "the probability of dead"."""
        return self.scale.response.format(y=self._in_words(dataset))

    def level(self, dataset: int) -> str:
        """The lines' height, such as "the logit of dead"."""
        return self.scale.level.format(y=self._in_words(dataset))

    def measure(self, dataset: int) -> str:
        """What effects are told of, such as "the odds of dead"."""
        return self.scale.measure.format(y=self._in_words(dataset))

    def modelled(self, dataset: int) -> str:
        """For a title."""
        if self._study.has_trials:
            return f"{self.outcome(dataset)} of {label_text(self._roles.size)}"
        if self._roles.observed is not None:
            return f"{self.outcome(dataset)} until {self._in_words(dataset)}"
        return self.level(dataset) if self._spec.traits.is_linear else self._in_words(dataset)

    def subgroup(self, dataset: int) -> str:
        """Such as "school 1224"."""
        if self._options.has_splits and not self._roles.by:
            return "the whole table"
        named = zip(self._roles.by, self._study.subgroups[dataset // len(self._roles.y)])
        return ", ".join(f"{label_text(name)} {label_text(label)}" for name, label in named)

    def point(self, values: AnyArray) -> str:
        """Such as "dose = 2"."""
        ends = self._study.observed(EVERY)
        is_date = map(self._study.is_date, self._roles.x)
        spans = map(Span, ends[..., 0].min(0), ends[..., 1].max(0), is_date)
        return listed(
            f"{name} = {position(x, span)}"
            for name, x, span in zip(self.covariates, np.ravel(values), spans)
        )

    # Scale

    @property
    def in_units(self) -> str:
        """What follows a number that is not in y's own units."""
        return f", in {self.scale.units}" if self.scale.units else ""

    @property
    def step_of_x(self) -> tuple[str, float]:
        """The change in x for which a slope is told, and what it multiplies the slope by."""
        if self._spec.curve == "log":
            return "doubling", np.log(2)
        return self._study.unit_of(self._roles.x[0]), 1.0

    def grid(self, low: float, high: float, size: int) -> np.ndarray:
        """Even on the scale of the model's x."""
        is_log = self._spec.curve == "log" and low > 0
        return (np.geomspace if is_log else np.linspace)(low, high, size)

    # The model and its effects

    @property
    def titles(self) -> dict[str, str]:
        """Of the findings that are not called as they are for straight lines."""
        titles = _CURVE_TITLES if self._spec.bends else {}
        return titles | {"ancova": "adjusted difference"} if self._options.is_parallel else titles

    @property
    def slope_test(self) -> str:
        return "the test of parallel curves" if self._spec.bends else "the slope test"

    def title(self, y: str, x: str) -> str:
        crossed = self._roles.crossed
        if self._spec.bends:
            x = f"a {self._spec.curve} in {x}"
        groups = counted(len(self.groups), "cell" if crossed else "group")
        if self._spec.n_groups == 2 and not crossed:
            groups = self.contrast(0)
        title = f"{y} on {x}, compared by {self.compared} ({groups})"
        return f"{title}, with parallel {self.line}s" if self._options.is_parallel else title

    def regressors(self, x: str) -> str:
        """For the methods: what y was regressed on, and what each group had of its own."""
        shape = "set of slopes" if len(self._roles.x) > 1 else "slope"
        if self._spec.bends:
            shape = "natural cubic spline" if self._spec.curve == "spline" else self._spec.curve
        part = "combination" if self._roles.crossed else "level"
        own = "an intercept" if self._spec.traits.has_intercept else "an effect"
        if self._options.is_parallel:
            return f"{x}, with one {shape} and {own} for each {part} of {self.compared}"
        return f"{x}, with {own} and a {shape} for each {part} of {self.compared}"

    def gap_claim(
        self, subject: str, estimate: float, is_clear: bool, pair: int, scale: Scale
    ) -> str:
        """Such as "math is 1.2 lower in Female than in Male". The reference comes last."""
        names, stratum = self.in_stratum(pair)
        claim = self.claim_between(names, subject, estimate, is_clear, scale)
        return f"{stratum}, {claim}" if stratum else claim

    def claim_between(
        self, names: Sequence[str], subject: str, estimate: float, is_clear: bool, scale: Scale
    ) -> str:
        """The same for a reference and another level that have these names."""
        reference, other = map(self.within, names)
        verb = scale.verb if is_clear else f"{scale.verb} an estimated"
        amount, than = scale.compared(estimate)
        return f"{subject} {verb} {amount} {other} {than} {reference}"

    def in_stratum(self, pair: int) -> tuple[tuple[str, str], str]:
        """As `pair`. Of crossed factors, the last one's levels, and where the others put them."""
        if (crossing := self._study.crossing) is None:
            return self.pair(pair), ""
        (*rest, first), (*_, second) = (
            crossing.words(crossing.cells[g]) for g in self._pairs[pair]
        )
        return (first, second), self.within(" / ".join(rest))

    def direction(self, pair: int, sign: int) -> str:
        """Such as "higher in Male"."""
        names, _ = self.in_stratum(pair)
        if self.scale == HAZARDS and sign < 0:  # A trial asks where its treatment helps.
            return f"lower {self.within(names[1])}"
        return f"higher {self.within(names[sign > 0])}"

    @property
    def counted_slopes(self) -> str:
        """What holds in some of a digest's datasets."""
        return f"the {self.slope}s differ"

    # What went wrong

    @property
    def not_compared(self) -> str:
        return f"The groups' {self.line}s could not all be compared"

    def part(self, group: int | None) -> str:
        """In a cause: the group that has just been named, or one that has not."""
        return "a group" if group is None else "it"

    @property
    def tested_slopes(self) -> str:
        return listed(self._roles.x)

    def too_few_rows(self, count: np.ndarray, where: str, needed: int) -> str:
        """`count` are the rows of the groups in question."""
        if where != "it" and count.size < 2:
            return "only one group is present"
        if (count < needed).any():
            return f"{where} has fewer than {needed} rows"
        if self._spec.covariance == "pooled":
            return "the model has as many coefficients as there are rows"
        return "a group has too few distinct rows to estimate its own errors"

    def heights_lost(self, control: Label, others: str) -> str:
        """`others` says whether it takes the other controls too."""
        if control in self._roles.absorb or self._study.controls.count(control) > 1:
            return (
                f"each {label_text(control)} has a level of its own, and those{others} tell the "
                f"groups of {self.compared} apart"
            )
        return f"{label_text(control)}{others} is confounded with {self.compared}"

    # Figures

    def lines_caption(self, has_only_slopes: bool, has_bands: bool) -> str | None:
        """None if there are no lines to draw."""
        if has_only_slopes:
            return f"The data, with each group's {self.slope} drawn through its own means."
        line = "curve" if self._spec.is_curve else "line"
        if has_bands:
            return f"The data, with each group's {line} and its pointwise confidence band."
        return f"The data, with each group's {line}."

    def gap_caption(self, pair: int) -> str:
        return f"The gap {self.contrast(pair)}. It is dotted where it extrapolates."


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
