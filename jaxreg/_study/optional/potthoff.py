"""`potthoff=True`: both of Potthoff's rank tests for every dataset and pair."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._core import platforms
from jaxreg._core.types import PyTree
from jaxreg._potthoff.bound import AUTO_EXACT_ROWS, PotthoffBound, potthoff_bound
from jaxreg._potthoff.inference import PotthoffTest
from jaxreg._potthoff.intercepts import intercepts_test
from jaxreg._potthoff.samples import MAX_ROWS, n_slots
from jaxreg._potthoff.slopes import slopes_test
from jaxreg._runtime.notices import progress_bar
from jaxreg._runtime.padding import bucket
from jaxreg._runtime.placement import on_either_engine
from jaxreg._study.batches import Part, RowsByCell, by_width, in_order
from jaxreg._study.finding import Finding
from jaxreg._study.options import Options
from jaxreg._study.study import Study

T = TypeVar("T")
_SQUARE_WIDTHS = (16, 32, 45, 52, 64, AUTO_EXACT_ROWS)
_WORTH_A_WIDTH = 32
"""Fewer pairs than this run sooner at the next width than their own would compile."""


class RankTest(NamedTuple):
    """The columns of a `PotthoffTest`."""

    n_quadruples: np.ndarray
    n_positive: np.ndarray
    q: np.ndarray
    statistic: np.ndarray
    pvalue: np.ndarray
    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    status: np.ndarray
    method: np.ndarray

    @staticmethod
    def of(test: PotthoffTest, count: int) -> "RankTest":
        """The first `count` of a batch, on the host."""
        test = jax.device_get(test)
        numbers = {
            name: getattr(test, name)[:count] for name in RankTest._fields if name != "method"
        }
        return RankTest(**numbers, method=np.full(count, test.method, object))


class _Pairs(NamedTuple):
    """The rows of some pairs of groups, padded with NaN, and their Q."""

    x0: PyTree
    y0: PyTree
    x1: PyTree
    y1: PyTree
    bound: PotthoffBound


@on_either_engine()
def _tests(pairs: _Pairs, alpha: float) -> tuple[PotthoffTest, PotthoffTest]:
    def of_pair(pair: _Pairs) -> tuple[PotthoffTest, PotthoffTest]:
        rows = pair.x0, pair.y0, pair.x1, pair.y1
        return intercepts_test(*rows, pair.bound, level, None), slopes_test(*rows, level)

    level = jnp.asarray(alpha)
    return lax.map(of_pair, pairs)


def _widths(sizes: np.ndarray) -> list[tuple[int, int]]:
    """Small pairs are padded to a square; none is padded out of reach of the exact bound."""
    # A pair with a group of under two rows has no test, so its other group's rows need no room.
    is_tested = sizes.min(-1) > 1
    sizes = np.where(is_tested[:, None], sizes, 0)
    ranks = np.searchsorted(_SQUARE_WIDTHS, sizes.max(-1))
    for rank in range(len(_SQUARE_WIDTHS) - 1):
        if is_tested[ranks == rank].sum() < _WORTH_A_WIDTH and (ranks == rank + 1).any():
            ranks[ranks == rank] += 1
    return [
        (_SQUARE_WIDTHS[rank],) * 2
        if rank < len(_SQUARE_WIDTHS)
        else (bucket(m, 128, 2), bucket(n, 128, 2))
        for rank, (m, n) in zip(ranks, sizes.tolist())
    ]


def _one_ahead(items: Iterator[T]) -> Iterator[T]:
    """Each item once its successor has been made, so that the device works on that meanwhile."""
    waiting = deque(itertools.islice(items, 1))
    for item in items:
        waiting.append(item)
        yield waiting.popleft()
    yield from waiting


def _batches(study: Study, options: Options) -> Iterator[Part[_Pairs]]:
    """Q is under way on the device when a batch is given. Positions run over datasets and pairs."""
    rows, key = study.centred_rows(), options.key()
    n_groups, n_subgroups, n_pairs = len(study.groups), len(study.subgroups), len(options.pairs)
    ends = (n_groups * np.arange(n_subgroups)[:, None, None] + options.pairs).reshape(-1, 2)
    for outcome, y in enumerate(rows.y):
        cell = rows.segment * n_groups + rows.group
        cells = RowsByCell(cell, rows.used(outcome), n_subgroups * n_groups)
        widths = _widths(cells.sizes[ends])
        for width, size, items in by_width(
            widths, lambda w: platforms.in_memory(512) // n_slots(*w)
        ):
            # A last batch is filled out, so that it needs no program of its own.
            spare = size - len(items) if widths.count(width) > size else 0
            filled = ends[np.pad(items, (0, spare), "edge")]
            x0, y0 = (cells.padded(column, filled[:, 0], width[0]) for column in (rows.x[0], y))
            x1, y1 = (cells.padded(column, filled[:, 1], width[1]) for column in (rows.x[0], y))
            subgroup, pair = np.divmod(items, n_pairs)
            positions = (subgroup * len(rows.y) + outcome) * n_pairs + pair
            yield Part(positions, _Pairs(x0, y0, x1, y1, potthoff_bound(x0, x1, key=key)))


def _both_tests(options: Options, study: Study) -> list[RankTest]:
    shape, parts = (study.n_datasets, len(options.pairs)), []
    bar = progress_bar(math.prod(shape), "Potthoff", study.backend.progress, "tests")
    with study.backend.active(), bar as progress:
        for positions, pairs in _one_ahead(_batches(study, options)):
            tests = [RankTest.of(test, len(positions)) for test in _tests(pairs, options.alpha)]
            parts.append(Part(positions, tests))
            progress.update(len(positions))
    return jax.tree.map(lambda leaf: leaf.reshape(shape), in_order(parts))


def rank_tests(study: Study, options: Options) -> list[Finding]:
    if (largest := study.state.moments.count.max()) > MAX_ROWS:
        raise ValueError(
            f"Potthoff's tests take at most {MAX_ROWS:,} rows in a group, and one has {largest:,}. "
            "At that size the other tests serve: they allow for unequal variances too."
        )
    results = _both_tests(options, study)
    return [
        Finding(
            f"potthoff_{name}",
            f"Potthoff, {name}",
            result,
            by_pair=True,
        )
        for name, result in zip(("intercepts", "slopes"), results)
    ]
