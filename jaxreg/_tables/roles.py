"""The parts that a table's columns play."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxreg._core.types import Label

Names = Label | Sequence[Label]


class Roles(NamedTuple):
    """Which columns play which part."""

    y: tuple[Label, ...]
    x: tuple[Label, ...]
    group: Label
    by: tuple[Label, ...]
    adjust: tuple[Label, ...]
    weights: Label | None
    lists_outcomes: bool

    @staticmethod
    def of(y: Names, x: Names, group: Names, by: Names, adjust: Names, weights: Names) -> "Roles":
        ys, xs, groups = _names("y", y), _names("x", x), _names("group", group)
        bys, controls = _names("by", by), _names("adjust", adjust)
        weighted = _names("weights", weights)
        if not ys or not xs or len(groups) != 1 or len(weighted) > 1:
            raise ValueError(
                "y and x each need one or more columns; group needs one, and weights at most one."
            )
        for name, uses in Counter([*ys, *xs, *groups, *bys, *controls]).items():
            if uses > 1:
                raise ValueError(f"Column {name!r} is named twice. Each column can play one part.")
        weight = next(iter(weighted), None)
        return Roles(ys, xs, groups[0], bys, controls, weight, isinstance(y, list | tuple))

    @property
    def columns(self) -> list[Label]:
        weights = () if self.weights is None else (self.weights,)
        return list(dict.fromkeys([*self.y, *self.x, self.group, *self.by, *self.adjust, *weights]))


def _names(role: str, value: Names) -> tuple[Label, ...]:
    names = () if value is None else tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(name, str | int | np.integer) for name in names):
        raise TypeError(
            f"{role} must be a column's name or a list of names, got {type(value).__name__}."
        )
    return names
