"""One effect over many datasets and pairs, as the forest and the volcano draw it."""

from typing import NamedTuple

import numpy as np

from jaxreg._across.multiplicity import METHODS
from jaxreg._core import checks
from jaxreg._core.batching import take
from jaxreg._core.types import Label
from jaxreg._study.findings import Findings
from jaxreg.plot._selection import Pair, pair_position, position_of
from jaxreg.plot._style import NothingToDrawError


def asked_for(findings: Findings, outcome: Label, pair: Pair) -> np.ndarray:
    """Which (datasets, pairs) the user chose."""
    datasets, pairs = np.indices(findings.pair_status.shape)
    asked, outcomes = np.ones(datasets.shape, bool), findings.study.roles.y
    if outcome is not None:
        asked &= datasets % len(outcomes) == position_of("outcome", outcome, outcomes)
    if pair is not None:
        asked &= pairs == pair_position(findings, pair)
    return asked


def is_over_pairs(findings: Findings, name: str) -> bool:
    """Whether the pairs of one dataset are all that is drawn, so that their own family serves."""
    return findings.study.n_datasets == 1 and name in findings.family


def adjustment(findings: Findings, name: str) -> str:
    if is_over_pairs(findings, name):
        return findings.options.pair_method
    return METHODS[findings.options.correction]


class Intervals(NamedTuple):
    """What is drawn, from the smallest estimate to the largest."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    pvalue: np.ndarray
    is_significant: np.ndarray
    dataset: np.ndarray
    pair: np.ndarray

    @staticmethod
    def of(findings: Findings, name: str, asked: np.ndarray) -> "Intervals":
        offered = [f.name for f in findings if f.is_effect and f.result.estimate.ndim == 2]
        effect = findings[checks.option("effect", name, offered)]
        drawn = asked & np.isfinite(effect.estimate)
        if not drawn.any():
            raise NothingToDrawError(
                "There is nothing to draw: no subgroup could be compared. Print the analysis to "
                "see why."
            )
        pvalue = findings.adjusted(name)
        if is_over_pairs(findings, name):
            effect = findings.family[name]
            pvalue = effect.pvalue
        is_significant = pvalue < findings.options.alpha
        numbers = effect.estimate, effect.low, effect.high, effect.pvalue
        every = Intervals(*numbers, is_significant, *np.indices(drawn.shape))
        return take(take(every, drawn), np.argsort(effect.estimate[drawn]))

    @property
    def size(self) -> int:
        return self.estimate.size

    @property
    def rank(self) -> np.ndarray:
        return np.arange(1, self.size + 1)

    @property
    def has_one_pair(self) -> bool:
        return bool((self.pair == self.pair[0]).all())

    def label(self, findings: Findings, name: str) -> str:
        contrast = f": {findings.naming.contrast(self.pair[0])}" * self.has_one_pair
        return findings.by_name[name].title + contrast + findings.naming.in_units

    def names(self, findings: Findings, positions: np.ndarray) -> list[str]:
        naming, with_pair = findings.naming, not self.has_one_pair
        return [
            ", ".join(filter(None, [naming.dataset(dataset), naming.contrast(pair) * with_pair]))
            for dataset, pair in zip(self.dataset[positions], self.pair[positions])
        ]

    def shortfall(self, asked: np.ndarray) -> str:
        n_asked = int(asked.sum())
        return f" ({self.size:,} of {n_asked:,} could be compared)" * (self.size < n_asked)
