"""The words for a comparison of groups. Other designs replace those that do not suit them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jaxreg._core.text import counted, label_text, listed, option, some_of
from jaxreg._core.types import Label
from jaxreg._study.naming.scale import Scale, scale_of
from jaxreg._study.study import Study
from jaxreg._tables.labels import are_bare

NAMED_OUTCOMES = 4
"""More than these are counted."""
_CURVE_TITLES = {"equal_lines": "equal curves", "equal_slopes": "parallel curves"}


class Naming:
    """What a study's groups, pairs, datasets and effects are called."""

    gap = "gap"
    """What is estimated at a value of x."""
    effect = "gap"
    """What may be clear there."""
    shared_data = "both groups' data"
    beyond_data = "the data of one group or both"
    any_group = "any group"
    sharing_controls = "All groups shared"
    points_title = "Differences at chosen points"
    places_title = "Where they differ"
    leading_effect = "average_distance"
    """By which many datasets are summed up."""

    def __init__(self, study: Study, pairs: np.ndarray) -> None:
        self._study, self._roles, self._subgroups = study, study.roles, study.subgroups
        self._spec, self._pairs = study.spec, pairs
        self.scale = scale_of(study)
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

    def response(self, dataset: int) -> str:
        """What is modelled, such as "the probability of dead"."""
        return self.scale.response(self._y(dataset))

    def level(self, dataset: int) -> str:
        """The lines' height, such as "the logit of dead"."""
        return self.scale.level(self._y(dataset))

    def measure(self, dataset: int) -> str:
        """What effects are told of, such as "the odds of dead"."""
        return self.scale.measure(self._y(dataset))

    def subgroup(self, dataset: int) -> str:
        """Such as "school 1224"."""
        subgroup = dataset // len(self._roles.y)
        if self._roles.splits and not subgroup:
            return "the whole table"
        columns = self._study.splits[self._study.split_of(subgroup)].columns
        named = zip(columns, self._subgroups[subgroup])
        return ", ".join(f"{label_text(name)} {label_text(label)}" for name, label in named)

    @property
    def dataset_columns(self) -> list[str]:
        """What tells the datasets apart."""
        by = ["subgroup"] if self._roles.splits else map(label_text, self._roles.by)
        return [*by, *["outcome"] * (len(self._roles.y) > 1)]

    def dataset(self, dataset: int) -> str:
        """Its values of `dataset_columns`."""
        by = self._subgroups[dataset // len(self._roles.y)]
        labels = [*([self.subgroup(dataset)] if self._roles.splits else by), self.outcome(dataset)]
        return ", ".join(map(label_text, labels[: len(self.dataset_columns)]))

    @property
    def splits(self) -> list[str]:
        """Those of `by_each`."""
        return [" x ".join(map(label_text, columns)) for columns in self._roles.splits]

    def split_heading(self, position: int) -> str:
        split = self._study.splits[1 + position]
        count = "" if split.listed_levels else f" ({counted(len(split.subgroups), 'level')})"
        return self.splits[position] + count

    def level_name(self, subgroup: int) -> str:
        """Within its split."""
        return ", ".join(map(label_text, self._subgroups[subgroup]))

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
        return _CURVE_TITLES if self._spec.bends else {}

    @property
    def slope_test(self) -> str:
        return "the test of parallel curves" if self._spec.bends else "the slope test"

    def x_text(self, is_logged: bool = False) -> str:
        """What all the outcomes are regressed on."""
        log, own = "log " if is_logged else "", self._roles.own_x
        names = [log + label_text(name) for name in self._roles.x_columns]
        if len(own) > NAMED_OUTCOMES:
            return f"their own x ({some_of(names)})"
        return listed(names) + (" respectively" if own else "")

    def title(self, y: str) -> str:
        roles, curve = self._roles, self._spec.curve
        x = f"a {curve} in {self.x_text()}" if self._spec.bends else self.x_text(curve == "log")
        if self._spec.n_groups == 2 and not roles.crossed:
            groups = self.contrast(0)
        else:
            groups = counted(len(self.groups), "cell" if roles.crossed else "group")
        return f"{y} on {x}, compared by {self.compared} ({groups})"

    def regressors(self) -> tuple[str, str]:
        """For the methods: what y was regressed on, and what each group had of its own."""
        roles, spec = self._roles, self._spec
        x = self.x_text(spec.curve == "log")
        own = "intercept and slopes" if len(roles.x) > 1 else "intercept and slope"
        if spec.bends:
            own = "natural cubic spline" if spec.curve == "spline" else spec.curve
        part = "combination" if roles.crossed else "level"
        return x, f", with its own {own} for each {part} of {self.compared}"

    @property
    def average_definition(self) -> str:
        if self._spec.is_curve:
            return "The average distance is the mean over the rows of the gap between the curves."
        return f"The average distance is the gap between lines at the mean {listed(self._roles.x)}."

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
        return f"higher {self.within(names[sign > 0])}"

    @property
    def why_no_ancova(self) -> str:
        return (
            f"Since the {self.slope}s differ, the gap depends on {', '.join(self.covariates)}, and "
            "ANCOVA's test does not hold."
        )

    # Digests of many datasets

    def leading_test(self, has_only_slopes: bool) -> tuple[str, str]:
        """By which the datasets are ranked, and what it claims."""
        if has_only_slopes:
            return "equal_slopes", f"the {self.slope}s differ"
        return "equal_lines", f"the {self.line}s differ"

    def none_shows(self, unit: str, claim: str) -> str:
        return f"No {unit}'s {claim.removeprefix('the ')}"

    @property
    def counted_slopes(self) -> str:
        """What holds in some of the datasets."""
        return f"the {self.slope}s differ"

    @property
    def counted_gap(self) -> str:
        """What is clear in some."""
        return "the average gap"

    def leading_column(self, has_only_slopes: bool) -> tuple[str, str]:
        """The heading over the leading effect, and the start of the note that explains it."""
        if has_only_slopes:
            return "difference", "The slopes' difference is"
        return "distance", "Distance is the average of"

    def crossing_advice(self, by: str) -> str:
        return (
            f" To treat {by} as a fixed factor, and test whether it changes the effect of "
            f"{self.compared}, name it first in {option('group')}."
        )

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

    def about_bend(self, p: str, dataset: int) -> str:
        """What follows "y bends along x": the evidence, the harm and the mend."""
        study, spec = self._study, self._spec
        if spec.is_curve:
            mend = option("curve", "spline")
            mend = option("knots", spec.n_covariates + 1) if spec.curve == "spline" else mend
            shape = "line in its log" if spec.curve == "log" else spec.curve
            return f"more than this {shape} allows ({p}). Try {mend}."
        mend = f"Transform it, as by its log, or add its square as a second {option('x')}"
        if spec.has_one_x:
            mend = f"Use {option('curve', 'spline')}"
            if study.observed(dataset)[0, 0] > 0 and not study.times:
                mend += f", or {option('curve', 'log')} if it levels off"
        return f"({p} for its square), so straight lines may mislead. {mend}."

    # Figures

    def lines_caption(self, has_only_slopes: bool, has_bands: bool) -> str | None:
        """None if there are no lines to draw."""
        if has_only_slopes:
            return f"The data, with each group's {self.slope} drawn through its own means."
        line = "curve" if self._spec.is_curve else "line"
        band = " and its pointwise confidence band" if has_bands else ""
        return f"The data, with each group's {line}{band}."

    def gap_caption(self, pair: int) -> str:
        return f"The gap {self.contrast(pair)}. It is dotted where it extrapolates."
