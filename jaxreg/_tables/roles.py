"""The parts that a table's columns play."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable
from typing import Any, NamedTuple, TypeGuard

import numpy as np
from typing_extensions import TypeAliasType

from jaxreg._core.text import counted, label_text, listed, option, some_of
from jaxreg._core.types import Label
from jaxreg._tables.labels import is_list_like

Names = TypeAliasType("Names", Label | Iterable[Label])
Splits = TypeAliasType("Splits", Label | Iterable[Names])
_MOST_FACTORS = 3
_OWN_X = "x"
"""What a report on all the outcomes calls the x that each has of its own."""


class Roles(NamedTuple):
    """Which columns play which part."""

    y: tuple[Label, ...]
    x: tuple[Label, ...]
    group: Label
    """For crossed factors, their names in one text. None with a focal variable."""
    by: tuple[Label, ...]
    adjust: tuple[Label, ...]
    weights: Label | None
    lists_outcomes: bool
    cluster: Label | None = None
    absorb: tuple[Label, ...] = ()
    crossed: tuple[Label, ...] = ()
    focal: Label = None
    size: Label = None
    """The trials or the exposure."""
    splits: tuple[tuple[Label, ...], ...] = ()
    """The columns of each split of `by_each`. `by` then has all of those."""
    own_x: tuple[Label, ...] = ()
    """Each outcome's, under `x_per_outcome`. `x` then has one name that stands for them."""
    observed: Label = None
    """Whether each time is that of an event."""

    @staticmethod
    def of(
        known: Collection[Label], x_per_outcome: bool, by_each: Splits, **given: Names
    ) -> "Roles":
        """`known` are the table's columns, which tell a tuple that is a label from a list."""
        ys, xs, groups, bys, controls, weighted, clusters, absorbed = (
            names_of(role, given[role], known)
            for role in ("y", "x", "group", "by", "adjust", "weights", "cluster", "absorb")
        )
        focals = names_of("focal", given["focal"], known)
        sizes = [
            *names_of("trials", given["trials"], known),
            *names_of("exposure", given["exposure"], known),
        ]
        if len(sizes) > 1:
            raise ValueError("Name one column of trials, or one of exposure, and not more.")
        observed = names_of("observed", given["observed"], known)
        if observed and len(observed) * len(ys) > 1:
            raise ValueError(
                f"{option('observed')} goes with one time, so name one column for it and one for "
                f"{option('y')}. Analyse other endpoints in calls of their own."
            )
        if not ys or not xs or len(weighted) > 1 or len(focals) > 1:
            raise ValueError(
                "y and x each need one or more columns, and weights and focal at most one."
            )
        if bool(groups) == bool(focals) or len(groups) > _MOST_FACTORS:
            raise ValueError(
                f"Name either {option('group')}, with one to three columns of labels, or "
                f"{option('focal')}, with one of numbers."
            )
        if len(clusters) > 1:
            raise ValueError(
                "cluster takes one column. If several make a cluster, join them. For a second "
                "grouping factor, such as the patients' sites, put that in adjust, as text."
            )
        splits, own_x = _splits(by_each, bys, known), xs if x_per_outcome else ()
        if x_per_outcome:
            xs = _others_than_outcomes(own_x, ys)
            own_x = own_x if len(ys) > 1 else ()
        # Absorbing x itself leaves the slope differences, as in a panel with yearly effects.
        others = list((Counter(absorbed) - Counter(xs)).elements())
        # A trial adjusts for the factors by which it was stratified, and is split by them too.
        split_by = tuple(dict.fromkeys(name for split in splits for name in split))
        others += [name for name in split_by if name not in (*controls, *others)]
        named = [*ys, *observed, *xs, *groups, *focals, *bys, *controls, *others]
        for name, uses in Counter(named).items():
            if uses > 1:
                refuse_shared_names([*ys, *xs, *controls], known)
                raise ValueError(f"Column {name!r} is named twice. Each column can play one part.")
        weight, cluster = next(iter(weighted), None), next(iter(clusters), None)
        is_list = _is_list(given["y"], known)
        crossed, focal = groups if len(groups) > 1 else (), next(iter(focals), None)
        group = listed(crossed) if crossed else next(iter(groups), None)
        xs, bys = (_OWN_X,) if own_x else xs, split_by or bys
        roles = Roles(ys, xs, group, bys, controls, weight, is_list, cluster, absorbed, crossed)
        return roles._replace(
            focal=focal,
            size=next(iter(sizes), None),
            splits=splits,
            own_x=own_x,
            observed=next(iter(observed), None),
        )

    @property
    def subgroupings(self) -> list[tuple[Label, ...]]:
        """The columns of `by`; or none, for the whole table, and then those of each split."""
        return [(), *self.splits] if self.splits else [self.by]

    def for_each_x(self) -> list["Roles"]:
        """Those of a call on each outcome, if it has an x of its own."""
        each = [self._replace(y=(y,), x=(x,), own_x=()) for y, x in zip(self.y, self.own_x)]
        return each or [self]

    @property
    def x_columns(self) -> tuple[Label, ...]:
        return self.own_x or self.x

    @property
    def compared(self) -> tuple[Label, ...]:
        """The columns of the groups, or that of the focal variable."""
        return self.crossed or (self.group if self.focal is None else self.focal,)

    @property
    def variables(self) -> tuple[Label, ...]:
        """The columns of numbers that the covariates are made from."""
        return self.x_columns if self.focal is None else (*self.x_columns, self.focal)

    @property
    def columns(self) -> list[Label]:
        others = [
            name
            for name in (self.weights, self.size, self.observed, self.cluster, *self.absorb)
            if name is not None
        ]
        named = [*self.y, *self.x_columns, *self.compared, *self.by, *self.adjust, *others]
        return list(dict.fromkeys(named))

    def labels_for_numbers(self, name: Label, example: Label) -> ValueError:
        """The error for a column of labels whose part needs numbers, with the part that suits."""
        mend = "If they stand for amounts, convert them to those."
        if name == self.focal:
            mend = (
                f"To compare its groups, use {option('group', name)} in place of {option('focal')}."
            )
        elif self.focal is not None and name in self.x_columns:
            mend = (
                f"To ask whether the effect of {label_text(self.focal)} differs between its "
                f"groups, use {option('x', self.focal)} {option('group', name)}, without "
                f"{option('focal')}."
            )
        elif name in self.y:
            mend += f" If there are just two, use {option('family', 'binomial')}."
        elif name in self.x_columns:
            mend += f" If they are a second factor, add the column to {option('group')} instead."
        return ValueError(
            f"Expected numbers, but found labels: one in column {name!r} is {example!r}. {mend}"
        )


def _splits(
    by_each: Splits, by: tuple[Label, ...], known: Collection[Label]
) -> tuple[tuple[Label, ...], ...]:
    if by_each is None:
        return ()
    entries = by_each if _is_list(by_each, known) else [by_each]
    splits = tuple(names_of("by_each", entry, known) for entry in entries)
    if splits and by:
        raise ValueError(
            f"{option('by')} and {option('by_each')} cannot be used together. For the combinations "
            f"of several columns, give those together as one split of {option('by_each')}."
        )
    for position, split in enumerate(splits):
        if not split or len(set(split)) < len(split):
            raise ValueError(
                f"Each split of {option('by_each')} needs one or more different columns, got "
                f"{list(split)!r}. The whole table is analysed in any case."
            )
        if set(split) in map(set, splits[:position]):
            raise ValueError(f"{option('by_each')} has the split by {listed(split)} twice.")
    return splits


def _others_than_outcomes(own_x: tuple[Label, ...], y: tuple[Label, ...]) -> tuple[Label, ...]:
    """Outcomes may share their x, and one may be the x of another."""
    if len(own_x) != len(y):
        raise ValueError(
            f"{option('x_per_outcome')} pairs each outcome with the x in the same place, and got "
            f"{counted(len(y), 'outcome')} and {len(own_x):,} x. Name one x for each."
        )
    for name in (name for name, own in zip(y, own_x) if name == own):
        raise ValueError(f"Column {name!r} is named as its own x.")
    outcomes = set(y)
    return tuple(name for name in dict.fromkeys(own_x) if name not in outcomes)


def refuse_shared_names(names: Iterable[Label], known: Iterable[Label]) -> None:
    """For those of the names that several of the known columns have."""
    uses = Counter(known)
    if shared := [name for name in dict.fromkeys(names) if uses[name] > 1]:
        first, *others = shared
        noun, also = "names" if len(others) > 1 else "name", ""
        if others:
            also = f", and several have the {noun} {some_of(list(map(repr, others)), 8)}"
        raise ValueError(
            f"{uses[first]} columns are called {first!r}{also}. Rename all but one; an AnnData's "
            "var_names_make_unique() does so."
        )


def _is_list(value: Splits, known: Collection[Label]) -> TypeGuard[Iterable[Label]]:
    return is_list_like(value) and not (isinstance(value, tuple) and value in known)


def names_of(role: str, value: Splits, known: Collection[Label]) -> tuple[Label, ...]:
    if value is None:
        return ()
    names: tuple[Any, ...] = tuple(value) if _is_list(value, known) else (value,)
    if (kinds := set(map(type, names))) == {str}:
        return names
    if not all(issubclass(kind, Hashable) for kind in kinds):
        raise TypeError(
            f"{role} must be a column's name or a list of names, got {type(value).__name__}."
        )
    return tuple(name.item() if isinstance(name, np.str_ | np.number) else name for name in names)
