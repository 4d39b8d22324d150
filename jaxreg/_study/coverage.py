"""Where two groups have data, and so where comparing them extrapolates."""

from typing import NamedTuple

import numpy as np

from jaxreg._core.text import Span
from jaxreg._core.types import AnyArray
from jaxreg._inference.regions.results import Stretch


class Coverage(NamedTuple):
    """The two groups' ranges of one covariate."""

    reference: Span
    other: Span

    @property
    def either(self) -> Span:
        """With any gap between them."""
        first, second = self
        return first._replace(low=min(first.low, second.low), high=max(first.high, second.high))

    @property
    def both(self) -> Span:
        """Its `low` is above its `high` if they do not overlap."""
        first, second = self
        return first._replace(low=max(first.low, second.low), high=min(first.high, second.high))

    @property
    def overlaps(self) -> bool:
        return bool(self.both.low <= self.both.high)

    def shared(self, stretches: list[Stretch]) -> list[Stretch]:
        """Their parts in which both groups have data."""
        return cut(stretches, self.both)

    def observed(self, stretches: list[Stretch]) -> list[Stretch]:
        """Those that reach either group's data, cut to the range of both together."""
        return cut([s for s in stretches if any(cut([s], span) for span in self)], self.either)


def is_covered(point: AnyArray, coverages: list[Coverage]) -> bool:
    """Whether each covariate's value is within both groups' ranges. NaN is no point at all."""
    return not any(x < c.both.low or x > c.both.high for x, c in zip(np.ravel(point), coverages))


def cut(stretches: list[Stretch], span: Span) -> list[Stretch]:
    parts = (s._replace(low=max(s.low, span.low), high=min(s.high, span.high)) for s in stretches)
    if span.has_only_ends:  # A part that reaches neither has nothing in it.
        parts = (
            part._replace(
                low=span.low if part.low == span.low else span.high,
                high=span.high if part.high == span.high else span.low,
            )
            for part in list(parts)
            if part.low <= part.high
        )
    return [part for part in parts if part.low <= part.high]
