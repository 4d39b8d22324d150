"""One effect over many datasets and pairs, as the forest and the volcano draw it."""

from typing import NamedTuple

import numpy as np

from jaxreg._across.multiplicity import METHODS
from jaxreg._core import checks
from jaxreg._core.batching import take
from jaxreg._core.types import Label, Selection
from jaxreg._study.combined import Combined
from jaxreg._study.study import EVERY
from jaxreg.plot._selection import Pair, pair_position, position_of
from jaxreg.plot._style import NothingToDrawError


def asked_for(combined: Combined, outcome: Label, pair: Pair) -> np.ndarray:
    """Which (datasets, pairs) the user chose."""
    datasets, pairs = np.indices((combined.n_datasets, len(combined.options.pairs)))
    asked, outcomes = np.ones(datasets.shape, bool), combined.roles.y
    if outcome is not None:
        asked &= datasets % len(outcomes) == position_of("outcome", outcome, outcomes)
    if pair is not None:
        asked &= pairs == pair_position(combined.first, pair)
    return asked


def is_over_pairs(combined: Combined, name: str) -> bool:
    """Whether the pairs of one dataset are all that is drawn, so that their own family serves."""
    return combined.n_datasets == 1 and name in combined.first.family


def adjustment(combined: Combined, name: str) -> str:
    if is_over_pairs(combined, name):
        return combined.options.pair_method
    return METHODS[combined.options.correction]


class Intervals(NamedTuple):
    """What is drawn, from the smallest estimate to the largest."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    log_pvalue: np.ndarray
    is_significant: np.ndarray
    dataset: np.ndarray
    pair: np.ndarray

    @staticmethod
    def of(combined: Combined, name: str, asked: np.ndarray) -> "Intervals":
        offered = [f.name for f in combined.first if f.is_effect and f.result.estimate.ndim == 2]
        checks.option("effect", name, offered)
        effect, pvalue = combined.result(name), combined.adjusted(name)
        if is_over_pairs(combined, name):
            effect = combined.first.family[name]
            pvalue = effect.pvalue
        drawn = asked & np.isfinite(effect.estimate)
        if not drawn.any():
            raise NothingToDrawError(
                "There is nothing to draw: no subgroup could be compared. Print the analysis to "
                "see why."
            )
        is_significant = pvalue < combined.options.alpha
        numbers = effect.estimate, effect.low, effect.high, combined.log_pvalues(effect)
        every = Intervals(*numbers, is_significant, *np.indices(drawn.shape))
        return take(take(every, drawn), np.argsort(effect.estimate[drawn]))

    @property
    def size(self) -> int:
        return self.estimate.size

    @property
    def has_one_pair(self) -> bool:
        return bool((self.pair == self.pair[0]).all())

    def label(self, combined: Combined, name: str) -> str:
        """Without its units."""
        title, naming = combined.first.by_name[name].title, combined.first.naming
        return f"{title}: {naming.contrast(self.pair[0])}" if self.has_one_pair else title

    def names(self, combined: Combined, positions: Selection = EVERY) -> list[str]:
        def name(dataset: int, pair: int) -> str:
            contrast = "" if self.has_one_pair else combined.first.naming.contrast(pair)
            return ", ".join(filter(None, [combined.label(dataset), contrast]))

        return list(map(name, self.dataset[positions], self.pair[positions]))

    def shortfall(self, asked: np.ndarray) -> str:
        n_asked = int(asked.sum())
        return f" ({self.size:,} of {n_asked:,} could be compared)" if self.size < n_asked else ""
