"""From labelled tables to arrays of codes that stay consistent from one table to the next."""

import copy
import itertools
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxreg._core.checks import unknown
from jaxreg._core.dates import TimeKind, as_days, kind_of
from jaxreg._core.text import option
from jaxreg._core.types import Label
from jaxreg._tables.annotated import Outcomes, dense_blocks
from jaxreg._tables.columns import is_factor, labels_of, numbers_of, times_of
from jaxreg._tables.crossing import MAX_GROUPS, Cell, CellEncoder, CrossedFactors
from jaxreg._tables.frames import Frame
from jaxreg._tables.labels import Labels, Registry, factorize, with_first
from jaxreg._tables.roles import Roles


class Subgroups(NamedTuple):
    """In sorted order, with missing labels last."""

    labels: list[tuple[Label, ...]]
    keys: Frame
    """The same labels, in the columns' own types."""
    codes: np.ndarray
    """The encoder's code of each."""


class SubgroupEncoder:
    """Codes are in order of appearance, since a subgroup may first appear in any table."""

    def __init__(self, columns: tuple[Label, ...]) -> None:
        self.columns = columns
        self._by = [Registry() for _ in columns]
        self._subgroups = Registry()
        self._keys: list[Frame] = []

    @property
    def n_subgroups(self) -> int:
        return len(self._subgroups.codes)

    def encode(self, frame: Frame) -> np.ndarray:
        """A missing label makes a subgroup of its own, so that its rows do not vanish."""
        combined = np.zeros(frame.size, np.int32)
        keys: list[tuple[int, ...]] = [()]
        for name, registry in zip(self.columns, self._by):
            codes = registry.encode(labels_of(name, frame.columns[name]))
            # For one column of a first table, its codes are already the subgroups'.
            if len(self._by) == 1 and not self._keys and codes.min() >= 0:
                combined, keys = codes, [(code,) for code in range(len(registry.codes))]
                break
            width = len(registry.codes) + 1
            combined, joint, _ = factorize(combined * np.int64(width) + (codes + 1))
            keys = [(*keys[key // width], key % width - 1) for key in cast(list[int], joint)]
        before = self.n_subgroups
        segment = self._subgroups.encode(Labels(combined, keys))
        if self.n_subgroups > before:
            example = np.full(self.n_subgroups, -1)
            # A sample of the rows usually has one of each subgroup.
            for step in (max(frame.size // (20 * self.n_subgroups), 1), 1):
                if example[before:].min() < 0:
                    example[segment[::step]] = np.arange(0, frame.size, step)
            self._keys.append(frame.take(self.columns, example[before:]))
        return segment

    def in_order(self) -> Subgroups:
        keys = np.array(list(self._subgroups.codes), np.intp).T
        ranks, labels = [np.zeros(self.n_subgroups)], []
        for registry, codes in zip(self._by, keys):
            in_order = [registry.codes[level] for level in registry.in_order()]
            ranks.append(np.append(np.argsort(in_order), len(in_order))[codes])
            labels.append(np.fromiter(itertools.chain(registry.codes, [None]), object)[codes])
        order = np.lexsort(ranks[::-1])
        named = list(zip(*(column[order] for column in labels))) or [()]
        return Subgroups(named, Frame.stacked(self._keys).take(self.columns, order), order)


MAX_DUMMIES = 200


class Encoded(NamedTuple):
    """One table's rows. A row whose group, cluster or level is missing has the group -1."""

    x: list[np.ndarray]
    controls: np.ndarray
    """(c, rows)"""
    y: Outcomes
    """(outcomes, rows)"""
    weights: np.ndarray | None
    group: np.ndarray
    segment: np.ndarray
    cluster: np.ndarray | None = None
    """Coded in the order of this table's labels."""
    absorbed: tuple[np.ndarray, ...] = ()
    """In the same way, with the factor of the most levels first."""
    size: np.ndarray | None = None
    """The trials or the exposure."""
    observed: np.ndarray | None = None
    """1 for an event, and 0 if the time is censored."""

    @property
    def n_further_levels(self) -> list[int]:
        """Of each absorbed factor after the first."""
        return [int(codes.max(initial=0)) + 1 for codes in self.absorbed[1:]]

    def detached(self) -> "Encoded":
        """With copies of the columns that may be the user's own memory."""
        y, weights = self.y[:].copy() if len(self.y) == 1 else self.y, copy.copy(self.weights)
        x, size = [x.copy() for x in self.x], copy.copy(self.size)
        return self._replace(
            x=x, y=y, weights=weights, size=size, observed=copy.copy(self.observed)
        )

    def of_outcome(self, outcome: int) -> "Encoded":
        """One outcome with its own x, where `x` has one for each and then any focal variable."""
        x = [self.x[outcome], *self.x[len(self.y) :]]
        return self._replace(x=x, y=self.y[outcome : outcome + 1])

    def has_design(self) -> np.ndarray:
        """Which rows are used if they have an outcome."""
        used = (self.group >= 0) & ~np.isnan(self.x).any(0) & ~np.isnan(self.controls).any(0)
        used &= True if self.size is None else ~np.isnan(self.size) & (self.size != 0)
        used &= True if self.observed is None else ~np.isnan(self.observed)
        return used if self.weights is None else used & (self.weights > 0)

    def has_any_outcome(self) -> np.ndarray:
        return np.any([~np.isnan(y).all(0) for y in dense_blocks(self.y)], 0)

    def used(self, outcome: int) -> np.ndarray:
        return self.has_design() & ~np.isnan(self.y[outcome])

    def at(self, rows: np.ndarray) -> "Encoded":
        """These rows, which are in ascending order."""
        if rows.size == self.segment.size:
            return self
        return jax.tree.map(lambda values: values.take(rows, -1), self)


class LabelOrder(NamedTuple):
    """A column's distinct labels, with each one's place in their sorted order."""

    levels: Sequence[Label]
    ranks: np.ndarray

    def label(self, rank: int) -> Label:
        return self.levels[int(np.argmax(self.ranks == rank))]


def in_label_order(labels: Labels) -> tuple[np.ndarray, LabelOrder]:
    """Each row's rank, or -1."""
    if set(map(type, labels.levels)) == {int} and not labels.declared:  # These may be millions.
        codes = labels.codes
        order = LabelOrder(labels.levels, np.array(labels.levels).argsort().argsort())
    else:
        registry = Registry()
        codes = registry.encode(labels)
        ranks = np.argsort([registry.codes[level] for level in registry.in_order()])
        order = LabelOrder(list(registry.codes), ranks)
    return np.append(order.ranks, -1).astype(np.int32)[codes], order


class Encoder:
    """Groups and the levels of controls may first appear in any table."""

    def __init__(self, roles: Roles, may_absorb: bool = False) -> None:
        """With `may_absorb`, a factor with too many levels for dummies moves to `roles.absorb`."""
        self.roles, self._may_absorb = roles, may_absorb
        self._groups = Registry()
        self._cells = CellEncoder(roles.crossed)
        self._factors: dict[Label, Registry] | None = None
        self.dummies: list[tuple[Label, Label]] = []
        """Each one's column and level. A factor's first level is last, so a fit leaves it out."""
        self.cluster_labels = LabelOrder([], np.zeros(0, int))
        """Those of the latest table."""
        self.times: dict[Label, TimeKind] = {}
        """The columns that were read as days."""

    @property
    def n_groups(self) -> int:
        return len(self._groups.codes)

    @property
    def factors(self) -> dict[Label, list[Label]]:
        """Those among the controls, with the level of each of their dummies."""
        return {name: own.in_order()[::-1] for name, own in (self._factors or {}).items()}

    @property
    def controls(self) -> list[Label]:
        """The column that each control comes from."""
        numeric = [name for name in self.roles.adjust if name not in (self._factors or ())]
        return numeric + [name for name, _ in self.dummies]

    def _numbers(self, frame: Frame, name: Label) -> np.ndarray:
        column = frame.columns[name]
        if type(column) is np.ndarray and column.dtype == np.float64:
            return column
        if (times := times_of(column)) is None:
            try:
                return numbers_of(name, column)
            except ValueError:
                levels = labels_of(name, column).levels
                if all(isinstance(text, str) and text.lstrip()[:1].isalpha() for text in levels):
                    raise self.roles.labels_for_numbers(name, min(map(str, levels))) from None
                raise
        self.times[name] = kind_of(times)
        return as_days(times)

    def encode(self, frame: Frame, outcomes: Outcomes | None = None) -> Encoded:
        """All the rows are in one subgroup. `outcomes` are given if they have been read already."""
        roles, block = self.roles, frame.outcomes if outcomes is None else outcomes
        x = [self._numbers(frame, name) for name in roles.variables]
        if block is None:
            y = [self._numbers(frame, name) for name in roles.y]
            block = y[0][None] if len(y) == 1 else np.array(y)
        group = self._groups.encode(self._group_labels(frame))
        if self.n_groups > MAX_GROUPS:
            raise ValueError(
                f"Column {roles.group!r} has {self.n_groups:,} groups, and at most {MAX_GROUPS} "
                f"can be compared. If it is a quantity, name it as {option('focal')} instead. To "
                f"analyse each of its values apart, name it as {option('by')}."
            )
        weights = (
            None
            if roles.weights is None
            else numbers_of(roles.weights, frame.columns[roles.weights])
        )
        controls, segments = self._controls(frame), np.zeros(frame.size, np.int32)
        names = {*self.roles.absorb, roles.cluster} - {None}
        codes = {}
        for name in names:
            codes[name], order = in_label_order(labels_of(name, frame.columns[name]))
            if name == roles.cluster:
                self.cluster_labels = order
        for levels in codes.values():
            group = np.where(levels < 0, -1, group) if levels.min() < 0 else group
        absorb = sorted(self.roles.absorb, key=lambda name: -codes[name].max())
        self.roles = self.roles._replace(absorb=tuple(absorb))
        absorbed = tuple(codes[name] for name in absorb)
        size = None if roles.size is None else self._numbers(frame, roles.size)
        return Encoded(
            x, controls, block, weights, group, segments, codes.get(roles.cluster), absorbed, size
        )

    def _group_labels(self, frame: Frame) -> Labels:
        if self.roles.focal is not None:
            return Labels(np.zeros(frame.size, np.int32), [None])
        columns = [labels_of(name, frame.columns[name]) for name in self.roles.compared]
        return self._cells.labels(columns) if self.roles.crossed else columns[0]

    def _absorb_large_factors(self, frame: Frame, factors: dict[Label, Registry]) -> None:
        counts = {name: len(labels_of(name, frame.columns[name]).levels) for name in factors}
        while sum(counts.values()) > MAX_DUMMIES:
            largest = max(counts, key=counts.__getitem__)
            del counts[largest], factors[largest]
            adjust = tuple(name for name in self.roles.adjust if name != largest)
            self.roles = self.roles._replace(adjust=adjust, absorb=(*self.roles.absorb, largest))

    def _controls(self, frame: Frame) -> np.ndarray:
        if self._factors is None:
            self._factors = {
                name: Registry()
                for name in self.roles.adjust
                if is_factor(name, frame.columns[name])
            }
            if self._may_absorb:
                self._absorb_large_factors(frame, self._factors)
        codes = {
            name: factor.encode(labels_of(name, frame.columns[name]))
            for name, factor in self._factors.items()
        }
        self.dummies = []
        for name, levels in self.factors.items():
            # The first level's dummy is redundant, but it carries the NaN of missing labels.
            self.dummies += [(name, level) for level in levels or [None]]
            if len(self.dummies) > MAX_DUMMIES:
                raise ValueError(
                    f"With column {name!r}, the controls have more than {MAX_DUMMIES} levels. "
                    "Only an analysis of one whole table can absorb so many. Text is a factor, so "
                    "if it stands for numbers, convert it to them."
                )
        numeric = [self._numbers(frame, name) for name in self.roles.adjust if name not in codes]
        dummies = [
            np.where(
                codes[name] < 0, np.nan, codes[name] == self._factors[name].codes.get(level, 0)
            )
            for name, level in self.dummies
        ]
        return np.array([*numeric, *dummies], float).reshape(len(self.controls), frame.size)

    def groups(self, reference: Label) -> tuple[list[Label], np.ndarray, CrossedFactors | None]:
        """The labels with the reference first, their codes, and the layout of crossed factors."""
        if self.roles.focal is not None:
            return [None], np.zeros(1, int), None
        if self.roles.crossed:
            crossing, codes = self._cells.crossing(
                cast(list[Cell], list(self._groups.codes)), reference
            )
            return list(map(crossing.name, crossing.cells)), codes, crossing
        labels = self._groups.in_order()
        if len(labels) < 2:
            content = f"only the group {labels[0]!r}" if labels else "no labels"
            raise ValueError(
                f"Column {self.roles.group!r} has {content}. A comparison needs two or more groups."
            )
        if (ordered := labels if reference is None else with_first(reference, labels)) is None:
            raise ValueError(f"Bad reference. {unknown('group', reference, labels)}")
        return ordered, np.array([self._groups.codes[label] for label in ordered]), None
