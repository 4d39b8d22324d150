"""Two or three factors whose combinations, the cells, are the groups."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxreg._core.checks import unknown
from jaxreg._core.text import label_text, listed, option
from jaxreg._core.types import Label
from jaxreg._tables.labels import Labels, Registry, are_bare, factorize, with_first, without_missing

Cell = tuple[int, ...]
"""A level of each factor, by its position."""
MAX_GROUPS = 100


class CrossedFactors(NamedTuple):
    factors: tuple[Label, ...]
    levels: list[list[Label]]
    """Each factor's, with its reference first."""
    cells: list[Cell]
    """Those that have rows, in the order of the groups."""

    @property
    def all_cells(self) -> list[Cell]:
        return list(itertools.product(*(range(len(levels)) for levels in self.levels)))

    def words(self, cell: Cell) -> list[str]:
        """Its levels as a report names them. It may lack the last factors."""
        return [self.word(factor, level) for factor, level in enumerate(cell)]

    def word(self, factor: int, level: int) -> str:
        name, levels = label_text(self.factors[factor]), self.levels[factor]
        text = label_text(levels[level])
        return f"{name} = {text}" if are_bare(levels) else text

    def name(self, cell: Cell) -> str:
        return " / ".join(self.words(cell))

    def pairs(self, is_against_first: bool) -> tuple[tuple[int, int], ...]:
        """The groups that differ only in the last factor."""
        found = tuple(
            (i, j)
            for (i, first), (j, second) in itertools.combinations(enumerate(self.cells), 2)
            if first[:-1] == second[:-1] and not (is_against_first and first[-1])
        )
        if not found:
            raise ValueError(
                f"No level of {listed(self.factors[:-1])} has two levels of "
                f"{label_text(self.factors[-1])} to compare. If one factor nests in the other, "
                f"name the finer one last in {option('group')}."
            )
        return found


class CellEncoder:
    def __init__(self, factors: tuple[Label, ...]) -> None:
        self._factors, self._registries = factors, [Registry() for _ in factors]

    def labels(self, columns: Sequence[Labels]) -> Labels:
        """Each row's cell, as the codes of its levels. It is missing if any of those is."""
        codes = [registry.encode(labels) for registry, labels in zip(self._registries, columns)]
        shape = tuple(max(len(registry.codes), 1) for registry in self._registries)
        if math.prod(shape) > MAX_GROUPS:
            raise ValueError(
                f"{listed(self._factors)} have {' x '.join(map(str, shape))} combinations, and at "
                f"most {MAX_GROUPS} can be compared. Name one as {option('by')} instead."
            )
        cell = np.ravel_multi_index(codes, shape, mode="clip")
        cell, keys, _ = factorize(np.where(np.min(codes, 0) < 0, -1, cell))
        every: list[Label] = [*np.ndindex(shape), None]
        return without_missing(cell, [every[key] for key in np.array(keys, int)])

    def crossing(self, seen: Sequence[Cell], reference: Label) -> tuple[CrossedFactors, np.ndarray]:
        """From the cells in the order of their codes: the layout, and those codes in its order."""
        levels = [registry.in_order() for registry in self._registries]
        for factor, own in zip(self._factors, levels):
            if len(own) < 2:
                raise ValueError(
                    f"Column {factor!r} has fewer than two levels. Leave it out of group."
                )
        wanted = [] if reference is None else [reference]
        if isinstance(reference, list | tuple):
            wanted = list(reference)
        free = list(range(len(levels)))
        for label in wanted[::-1]:
            matches = [(i, found) for i in free if (found := with_first(label, levels[i]))]
            if not matches:
                raise ValueError(
                    f"Bad reference. {unknown('level', label, itertools.chain(*levels))}"
                )
            factor, levels[factor] = matches[-1]
            free.remove(factor)
        ranks = [
            np.argsort([registry.codes[level] for level in own]).tolist()
            for registry, own in zip(self._registries, levels)
        ]
        cells = [tuple(rank[code] for rank, code in zip(ranks, cell)) for cell in seen]
        order = sorted(range(len(cells)), key=cells.__getitem__)
        return CrossedFactors(self._factors, levels, sorted(cells)), np.array(order)
