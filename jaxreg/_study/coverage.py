"""Where two groups have data, and so where comparing them extrapolates."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxreg._core.text import Span
from jaxreg._core.types import AnyArray
from jaxreg._inference.regions.results import Stretch
from jaxreg._study.study import Study

_LEAST_RANGE = 0.8
"""Curves whose data cover this share of the whole range of x extrapolate little."""
_CHANCE = 0.02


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


def short_ranges(study: Study, has_curve: np.ndarray) -> np.ndarray:
    """The groups whose data cover less of x than chance would leave them, (datasets, groups).

    A row beyond a group's range is another group's. If the group has the share p of the rows, and
    all have one distribution, k or more lie beyond it with the chance (1 + k p) (1 - p)^k.
    """
    rows, n_groups = study.rows, len(study.groups)
    ends = study.group_ranges[:, :, 0]
    low, high = np.moveaxis(np.where(has_curve[..., None], ends, np.nan), -1, 0)
    whole = np.fmax.reduce(high, 1) - np.fmin.reduce(low, 1)
    is_short = high - low < _LEAST_RANGE * whole[:, None]

    used, shape = rows.has_design() & rows.has_any_outcome(), (-1, len(study.roles.y), n_groups)
    x, subgroup = study.x[0][used], rows.segment[used]
    # Outcomes with rows of their own are judged by the narrowest range.
    low, high = np.fmax.reduce(low.reshape(shape), 1), np.fmin.reduce(high.reshape(shape), 1)
    count = partial(np.bincount, subgroup, minlength=len(study.subgroups))
    chance = np.ones(low.shape)
    for group in range(n_groups):
        k = count((x < low[subgroup, group]) | (x > high[subgroup, group]))
        p = count(rows.group[used] == group) / np.maximum(count(), 1)
        chance[:, group] = (1 + k * p) * (1 - p) ** k
    return is_short & (chance < _CHANCE / n_groups).repeat(len(study.roles.y), 0)
