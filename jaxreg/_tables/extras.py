"""The statistics of `analyze` that need the rows again, not only their moments.

Subgroups are padded to one of a few widths, so that uneven sizes compile only a few times.
"""

import itertools
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core.batching import Operand, operand
from jaxreg._core.spreading import Placement
from jaxreg._linear import effects
from jaxreg._linear.gap import Codes
from jaxreg._linear.linearity import squares_test, with_squares
from jaxreg._linear.model import Model
from jaxreg._linear.request import Request
from jaxreg._linear.rows import Data, Spec
from jaxreg._potthoff.bound import AUTO_EXACT_ROWS, PotthoffBound, potthoff_bound
from jaxreg._potthoff.inference import PotthoffTest
from jaxreg._potthoff.intercepts import intercepts_test
from jaxreg._potthoff.samples import MAX_ROWS, n_slots
from jaxreg._potthoff.selection import MAX_LISTED
from jaxreg._potthoff.slopes import slopes_test
from jaxreg._runtime.compilation import bind, compiled
from jaxreg._runtime.engine import run, run_to_host
from jaxreg._runtime.notices import progress_bar
from jaxreg._studies.bootstrap import Bootstrap, Plan, bootstrap_of
from jaxreg._studies.draws import as_words
from jaxreg._tables.accumulation import bucket
from jaxreg._tables.encoding import Encoded
from jaxreg._tables.fitting import Fitted, about_cell_means, fit_rows

T = TypeVar("T")
_BATCH_VALUES, _BATCH_SLOTS = 2**20, 2**21
_LISTED_ROWS = 45
_SQUARE_WIDTHS = (16, 32, _LISTED_ROWS, 64, AUTO_EXACT_ROWS)
_WORTH_A_WIDTH = 32
"""Fewer pairs than this run sooner at the next width than their own would compile."""


class _Cells:
    """The rows of each cell, found by one sort."""

    def __init__(self, cell: np.ndarray, keep: np.ndarray, n_cells: int) -> None:
        kept = np.flatnonzero(keep)
        self._order = np.append(kept[np.argsort(cell[kept], kind="stable")], 0)
        self.sizes = np.bincount(cell[kept], minlength=n_cells)
        self._starts = np.cumsum(self.sizes) - self.sizes

    def padded(self, column: np.ndarray, cells: np.ndarray, width: int) -> np.ndarray:
        """These cells' values as rows of one width, filled out with NaN or the code -1."""
        real = np.arange(width) < self.sizes[cells, None]
        rows = self._order[np.where(real, self._starts[cells, None] + np.arange(width), -1)]
        return np.where(real, column[rows], np.nan if column.dtype.kind == "f" else -1)


def _batches(
    widths: list[Any], size: Callable[[Any], int]
) -> Iterator[tuple[Any, int, np.ndarray]]:
    """(width, batch size, items) for batches of items of one width."""
    by_width = defaultdict(list)
    for item, width in enumerate(widths):
        by_width[width].append(item)
    for width, items in by_width.items():
        at_once = 1 if len(widths) == 1 else max(size(width), 1)
        for start in range(0, len(items), at_once):
            yield width, at_once, np.array(items[start : start + at_once])


def _in_order(found: list[tuple[np.ndarray, Any]]) -> Any:
    """Batches of (positions, results) as one result."""
    order = np.argsort(np.concatenate([positions for positions, _ in found]))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *(each for _, each in found))


def _subgroup_batches(
    fitted: Fitted, rows: Encoded, largest: int
) -> Iterator[tuple[np.ndarray, int, Encoded]]:
    """(datasets, batch size, their rows with one outcome), padded with NaN and the group -1."""
    n_outcomes = len(rows.y)
    for outcome in range(n_outcomes):
        cells = _Cells(rows.segment, rows.used(outcome), len(fitted.subgroups))
        widths = [
            bucket(size, 64, 4) if size <= 1024 else bucket(size, 1024, 2) for size in cells.sizes
        ]
        one = rows._replace(y=[rows.y[outcome]])
        for width, at_once, items in _batches(widths, lambda width: largest // width):
            padded = jax.tree.map(partial(cells.padded, cells=items, width=width), one)
            yield items * n_outcomes + outcome, at_once, padded


def linearity(fitted: Fitted) -> Any:
    rows, models = fitted.rows, fitted.models
    cell = rows.segment * np.int64(len(fitted.groups) + 1) + (rows.group + 1)
    with np.errstate(over="ignore"):
        curved = rows._replace(x=rows.x + [about_cell_means(x, cell) ** 2 for x in rows.x])
    wider = fit_rows(curved, len(fitted.subgroups), with_squares(models.spec), models.backend)
    return wider.ask(squares_test, Request())


def tallies(fitted: Fitted, request_for: Callable[[np.ndarray], Request]) -> Any:
    found = []
    for datasets, _, rows in _subgroup_batches(fitted, fitted.rows, _BATCH_VALUES):
        points = fitted.models.spec.outward(np.stack(rows.x, -1))
        request = request_for(datasets)._replace(points=points, is_grid=True)
        found.append((datasets, fitted.models.only(datasets).ask(effects.tally_of, request)))
    return _in_order(found)


class Resampling(NamedTuple):
    n_resamples: int
    scheme: str
    interval: str
    n_groups: int
    pairs: Codes


def _estimates(pairs: Codes, model: Model) -> dict[str, Array]:
    request = Request(pairs=pairs).completed(model, None, None, None)
    return {
        "slope_difference": effects.slope_differences_of(model, request).estimate,
        "ancova": effects.ancova_of(model, request).estimate,
        "average_distance": effects.average_distance_of(model, request).estimate,
    }


def _bootstrap(how: Resampling, rows: Encoded, key: Array, alpha: Array) -> Bootstrap:
    controls = jnp.stack(rows.controls, -1) if rows.controls else None
    spec = Spec(how.n_groups, len(rows.x), True, "pooled")
    y, group, weights = jax.tree.map(jnp.asarray, (rows.y[0], rows.group, rows.weights))
    data = Data(jnp.stack(rows.x, -1), y, group, weights, controls, spec)
    plan = Plan(how.scheme, how.n_resamples, None, Placement())
    statistic = partial(_estimates, how.pairs)
    return bootstrap_of(key, data, alpha, statistic, plan, how.interval, False, None)


def bootstraps(
    fitted: Fitted, how: Resampling, alpha: float, key: Array, progress: bool | None
) -> Bootstrap:
    found, backend, key = [], fitted.models.backend, as_words(key)
    # The host cannot hold the keys of other generators, so those run whole.
    runner = run_to_host if key.dtype == np.uint32 else run
    shared = {"key": Operand(key, ()), "alpha": Operand(alpha, ())}
    with backend.active(), progress_bar(len(fitted.models), "Bootstrap", progress) as bar:
        for datasets, _, rows in _subgroup_batches(fitted, fitted.centred_rows(), 2**10):
            limits = runner(bind(_bootstrap, how), rows=Operand(rows, datasets.shape), **shared)
            found.append((datasets, limits))
            bar.update(len(datasets))
    return _in_order(found)


def _both_tests(
    max_listed: int, x0: Array, y0: Array, x1: Array, y1: Array, bound: PotthoffBound, alpha: Array
) -> tuple[PotthoffTest, PotthoffTest]:
    intercepts = intercepts_test(x0, y0, x1, y1, bound, alpha, None, max_listed)
    return intercepts, slopes_test(x0, y0, x1, y1, alpha, max_listed)


@compiled()
def _searched_tests(operands: list[Any], alpha: Any) -> tuple[PotthoffTest, PotthoffTest]:
    return lax.map(lambda pair: _both_tests(MAX_LISTED, *[*pair, alpha]), operands)


def _potthoff_tests(
    arrays: list[np.ndarray], bound: PotthoffBound, alpha: float
) -> tuple[PotthoffTest, PotthoffTest]:
    """Given Q, small groups' values are listed and sorted, at which NumPy is the faster."""
    if max(array.shape[-1] for array in arrays) > _LISTED_ROWS:
        return _searched_tests([*arrays, bound], alpha)
    operands = {name: operand(array, 1) for name, array in zip(("x0", "y0", "x1", "y1"), arrays)}
    return run_to_host(
        bind(_both_tests, n_slots(_LISTED_ROWS, _LISTED_ROWS)),
        **operands,
        bound=Operand(bound, bound.q.shape),
        alpha=Operand(alpha, ()),
    )


def _potthoff_widths(sizes: np.ndarray) -> list[tuple[int, int]]:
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


_POTTHOFF_TESTS = ("potthoff_intercepts", "potthoff_slopes")
_POTTHOFF_FIELDS = (
    "n_quadruples",
    "n_positive",
    "q",
    "statistic",
    "pvalue",
    "estimate",
    "low",
    "high",
    "status",
)


def potthoffs(
    fitted: Fitted, pairs: np.ndarray, alpha: float, key: Any, progress: bool | None
) -> Any:
    """Both tests' fields, as arrays over (datasets, pairs)."""
    rows, backend, g = fitted.centred_rows(), fitted.models.backend, len(fitted.groups)
    if (largest := fitted.models.moments.count.max()) > MAX_ROWS:
        raise ValueError(
            f"Potthoff's tests take at most {MAX_ROWS:,} rows in a group, and one has {largest:,}. "
            'At that size use covariance="separate".'
        )
    found, n_subgroups, n_outcomes = [], len(fitted.subgroups), len(rows.y)
    ends = (g * np.arange(n_subgroups)[:, None, None] + pairs).reshape(-1, 2)

    def with_bounds() -> Iterator[tuple[np.ndarray, list[np.ndarray], PotthoffBound]]:
        for outcome, y in enumerate(rows.y):
            cells = _Cells(rows.segment * g + rows.group, rows.used(outcome), n_subgroups * g)
            widths = _potthoff_widths(cells.sizes[ends])
            for width, at_once, items in _batches(widths, lambda w: _BATCH_SLOTS // n_slots(*w)):
                filled = np.pad(items, (0, at_once - len(items)), "edge")
                arrays = [
                    cells.padded(values, ends[filled, k], width[k])
                    for k in (0, 1)
                    for values in (rows.x[0], y)
                ]
                subgroup, pair = np.divmod(items, len(pairs))
                positions = (subgroup * n_outcomes + outcome) * len(pairs) + pair
                yield positions, arrays, potthoff_bound(arrays[0], arrays[2], key=key)

    with (
        backend.active(),
        progress_bar(len(ends) * n_outcomes, "Potthoff", progress, "tests") as bar,
    ):
        for positions, arrays, bound in _one_ahead(with_bounds()):
            fields = {
                name: OrderedDict(
                    (field, np.asarray(getattr(test, field))[: len(positions)])
                    for field in _POTTHOFF_FIELDS
                )
                | {"method": np.full(len(positions), test.method, object)}
                for name, test in zip(_POTTHOFF_TESTS, _potthoff_tests(arrays, bound, alpha))
            }
            found.append((positions, fields))
            bar.update(len(positions))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, len(pairs)), _in_order(found))
