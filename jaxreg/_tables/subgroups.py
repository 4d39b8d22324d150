"""The subgroups into which some columns split a table."""

import itertools
from typing import NamedTuple, cast

import numpy as np

from jaxreg._core.types import Label
from jaxreg._tables.columns import labels_of
from jaxreg._tables.frames import Frame
from jaxreg._tables.labels import Labels, Registry, factorize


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
