"""One kind of warning, for all the datasets to which it applies."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np


class Caution(NamedTuple):
    kind: str
    datasets: list[int]
    message: Callable[[int], str]
    """For one of them: what was seen, and what mends it."""

    @staticmethod
    def where(kind: str, flags: np.ndarray, message: Callable[[int], str]) -> "Caution":
        return Caution(kind, np.flatnonzero(flags).tolist(), message)


def merged(parts: Iterable[tuple[np.ndarray, list[Caution]]]) -> list[Caution]:
    """From each part's datasets and its cautions. The nth of a kind in each part become one."""
    found: dict[tuple[str, int], dict[int, tuple[Caution, int]]] = defaultdict(dict)
    for datasets, cautions in parts:
        seen = Counter[str]()
        for caution in cautions:
            seen[caution.kind] += 1
            own = {int(datasets[i]): (caution, i) for i in caution.datasets}
            found[caution.kind, seen[caution.kind]] |= own

    def one(kind: str, own: dict[int, tuple[Caution, int]]) -> Caution:
        return Caution(kind, sorted(own), lambda dataset: own[dataset][0].message(own[dataset][1]))

    return [one(kind, own) for (kind, _), own in found.items()]


def listing(cautions: Iterable[Caution]) -> list[tuple[int, str, str]]:
    """Each warning's dataset, kind and message, by dataset."""
    rows = [(i, kind, message(i)) for kind, datasets, message in cautions for i in datasets]
    return sorted(rows, key=lambda row: row[0])
