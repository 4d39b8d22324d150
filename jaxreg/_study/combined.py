"""The findings of all the studies of one call, with their p-values corrected once.

The call's datasets run over each split's subgroups in turn, and within those over the outcomes.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from jaxreg._across.multiplicity import adjust_pvalues
from jaxreg._core.text import counted, label_text, listed, some_of
from jaxreg._core.types import Label, PyTree
from jaxreg._inference.hypotheses import FTest
from jaxreg._inference.t_tests import Effect
from jaxreg._study.batches import Part, in_order
from jaxreg._study.findings import Findings, Interaction
from jaxreg._study.options import Options
from jaxreg._study.study import Study
from jaxreg._tables.frames import Frame
from jaxreg._tables.roles import Roles

T = TypeVar("T")
WHOLE_TABLE = "(all)"
"""Under `by_each`, its split and its level in a table."""
NAMED_OUTCOMES = 4
"""More than these are counted."""
_MOST_LISTED = 30


class Split(NamedTuple):
    """One entry of `by_each`."""

    columns: tuple[Label, ...]
    subgroups: range
    """Among all the call's."""
    labels: list[tuple[Label, ...]]

    @property
    def name(self) -> str:
        return " x ".join(map(label_text, self.columns))

    @property
    def heading(self) -> str:
        return self.name if self.levels else f"{self.name} ({counted(len(self.labels), 'level')})"

    @property
    def levels(self) -> dict[int, str]:
        """The subgroups that a report or a plot shows by name: all, or none if they are many."""
        if len(self.labels) > _MOST_LISTED:
            return {}
        return {i: _text(labels) for i, labels in zip(self.subgroups, self.labels)}


def _text(labels: tuple[Label, ...]) -> str:
    return ", ".join(map(label_text, labels)) if labels else WHOLE_TABLE


@dataclasses.dataclass(frozen=True)
class Combined:
    """An ordinary call has one part."""

    roles: Roles
    """The call's."""
    parts: list[Part[Findings]]
    """For each split and each x, with the positions of its datasets."""

    @staticmethod
    def of(roles: Roles, studies: list[Findings]) -> "Combined":
        parts, n_x, first = [], len(roles.for_each_x()), 0
        for start in range(0, len(studies), n_x):
            n_subgroups = len(studies[start].study.subgroups)
            datasets = first + np.arange(n_subgroups * len(roles.y))
            parts += [Part(datasets[x::n_x], studies[start + x]) for x in range(n_x)]
            first += datasets.size
        combined = Combined(roles, parts)
        combined._adjust_pvalues()
        if roles.splits:
            combined._test_interactions()
        return combined

    def corrected(self, pvalues: np.ndarray) -> np.ndarray:
        """As one family."""
        if pvalues.size < 2:
            return pvalues
        with self.first.study.backend.for_statistics().active():
            adjusted = adjust_pvalues(pvalues.ravel(), method=self.options.correction)
        return np.asarray(adjusted).reshape(pvalues.shape)

    def _adjust_pvalues(self) -> None:
        for name in (finding.name for finding in self.first if "pvalue" in finding.fields):
            adjusted = self.corrected(self.pvalues(name))
            for datasets, findings in self.parts:
                findings.adjusted[name] = adjusted[datasets]

    def _test_interactions(self) -> None:
        for name in {*self.first.pooled_effects, self.options.gap_effect}:
            if (n_x := len(self.roles.own_x)) > 1:
                for start in range(n_x, len(self.parts), n_x):
                    first, *others = (own for _, own in self.parts[start : start + n_x])
                    first.pool_with(others, name)
            pvalues = [_heterogeneity(findings, name) for _, findings in self.parts]
            adjusted = self.corrected(np.array(pvalues))
            for (_, findings), test in zip(self.parts, map(Interaction, pvalues, adjusted)):
                findings.interactions[name] = test

    @property
    def first(self) -> Findings:
        """It has the design and the words that all share. Under `by_each` it is the whole table."""
        return self.parts[0].values

    @property
    def options(self) -> Options:
        return self.first.options

    @property
    def n_datasets(self) -> int:
        return sum(datasets.size for datasets, _ in self.parts)

    @cached_property
    def _places(self) -> np.ndarray:
        """Each dataset's part, and its position there."""
        places = np.zeros((self.n_datasets, 2), int)
        for part, (datasets, _) in enumerate(self.parts):
            places[datasets, 0], places[datasets, 1] = part, np.arange(datasets.size)
        return places

    def about(self, dataset: int) -> tuple[Findings, int]:
        """The study that has this dataset, and its position there."""
        part, position = self._places[dataset].tolist()
        return self.parts[part].values, position

    def stacked(self, of_study: Callable[[Findings], T]) -> T:
        """Arrays over all the datasets."""
        if len(self.parts) == 1:
            return of_study(self.first)
        return in_order([Part(datasets, of_study(findings)) for datasets, findings in self.parts])

    def result(self, name: str) -> PyTree:
        """A finding's, as the tables have it."""
        return self.stacked(lambda findings: findings[name])

    def pvalues(self, name: str) -> np.ndarray:
        return self.stacked(lambda findings: findings[name].pvalue)

    def log_pvalues(self, result: PyTree) -> np.ndarray:
        """By which results are ranked. Potthoff's tests have only their p-values."""
        if not isinstance(result, Effect | FTest):
            return np.log(np.maximum(result.pvalue, np.finfo(result.pvalue.dtype).tiny))
        with self.first.study.backend.for_statistics().active():
            return np.asarray(result.log_pvalue)

    def adjusted(self, name: str) -> np.ndarray:
        return self.stacked(lambda findings: findings.adjusted[name])

    def effect(self, name: str) -> PyTree:
        """For one pair at a time, as a report or a plot may give it."""
        return self.stacked(lambda findings: findings.as_answer(name, findings[name]))

    def interaction(self, name: str) -> Interaction:
        """With the axes (splits, outcomes, pairs)."""
        tests = np.array([findings.interactions[name] for _, findings in self.parts])
        shape = 2, -1, len(self.roles.y), len(self.options.pairs)
        return Interaction(*tests.swapaxes(0, 1).reshape(shape)[:, 1:])

    @property
    def _one_of_each_split(self) -> list[Study]:
        return [findings.study for _, findings in self.parts[:: len(self.roles.for_each_x())]]

    @cached_property
    def splits(self) -> list[Split]:
        """Those of `by_each`, which follow the whole table's one subgroup."""
        splits, first = [], 1
        for study in self._one_of_each_split[1:]:
            last = first + len(study.subgroups)
            splits.append(Split(study.roles.by, range(first, last), study.subgroups))
            first = last
        return splits

    @cached_property
    def keys(self) -> Frame:
        """The columns that name the subgroups in a table. The splits' differ, and so are text."""
        if not self.roles.splits:
            return self.first.study.keys
        named = [
            (_text(study.roles.by), _text(labels))
            for study in self._one_of_each_split
            for labels in study.subgroups
        ]
        return Frame.of_text(dict(zip(("by", "level"), zip(*named))), self.first.study.keys.library)

    def x_text(self, in_logs: bool = False) -> str:
        """What all the outcomes are regressed on."""
        names = [f"log {label_text(x)}" if in_logs else label_text(x) for x in self.roles.x_columns]
        if len(self.roles.own_x) > NAMED_OUTCOMES:
            return f"their own x ({some_of(names)})"
        return f"{listed(names)} respectively" if self.roles.own_x else listed(names)

    @property
    def dataset_columns(self) -> list[str]:
        """What tells the datasets apart."""
        by = ["subgroup"] if self.roles.splits else list(map(label_text, self.roles.by))
        return [*by, "outcome"] if len(self.roles.y) > 1 else by

    def label(self, dataset: int) -> str:
        """Its values of `dataset_columns`."""
        findings, own = self.about(dataset)
        labels = [*findings.study.subgroups[own // len(findings.study.roles.y)]]
        if self.roles.splits:
            labels = [findings.naming.subgroup(own)]
        if len(self.roles.y) > 1:
            labels.append(findings.naming.outcome(own))
        return ", ".join(map(label_text, labels))


def _heterogeneity(findings: Findings, name: str) -> np.ndarray:
    if not findings.study.roles.by:
        return np.full_like(findings[name].pvalue, np.nan)
    return np.asarray(findings.pooled(name).heterogeneity_pvalue)


class HasFindings:
    """The base of `Analysis`, through which the plots reach its findings."""

    def __init__(self, findings: Combined) -> None:
        self._findings = findings


def findings_of(analysis: HasFindings) -> Combined:
    if not isinstance(analysis, HasFindings):
        raise TypeError(
            f"This plot takes the result of jaxreg.analyze, got {type(analysis).__name__}."
        )
    return analysis._findings
