"""The tests and main effects of crossed factors, on the level and on the slope.

Every cell has the same weight, whatever its rows. Where cells are missing, a term keeps those of
its contrasts that do not involve them.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.batching import operand, stacked
from jaxreg._core.types import AnyArray, Label
from jaxreg._fitting.fitted_model import model_from
from jaxreg._fitting.model import Model
from jaxreg._fitting.state import FitState
from jaxreg._inference.contrasts import contrast_of, joint_tests, levels_contrast
from jaxreg._inference.hypotheses import ModelTest
from jaxreg._inference.request import Request
from jaxreg._inference.t_tests import Effect
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run_to_host
from jaxreg._study.study import Study
from jaxreg._tables.crossing import CrossedFactors

ASPECTS = ("level", "slope")
_NEGLIGIBLE = 1e-9


class FactorTests(NamedTuple):
    factors: list[tuple[Label, ...]]
    """Of each term."""
    tests: ModelTest
    """With axes (datasets, terms, aspects)."""


class MainEffect(NamedTuple):
    """A factor's second level minus its first, with the others' levels weighted equally."""

    factor: int
    by_aspect: dict[str, Effect]
    """For each dataset. Parallel lines, curves and several covariates have no one slope's."""


def _null_space(matrix: np.ndarray) -> np.ndarray:
    """Orthonormal rows, each of which it takes to zero."""
    _, sizes, rows = np.linalg.svd(matrix)
    return rows[(sizes > _NEGLIGIBLE).sum() :]


def _contrasts(crossing: CrossedFactors, term: tuple[int, ...], has_line: np.ndarray) -> np.ndarray:
    """On the groups, with a row of zeros for each contrast that is lost."""
    # Each level is taken against the first, as in lmerTest, since a mixed model's df depend on it.
    own = [np.eye(len(levels)) for levels in crossing.levels]
    every = functools.reduce(
        np.kron, [m[1:] - m[0] if i in term else m.mean(0)[None] for i, m in enumerate(own)]
    )
    place = [crossing.all_cells.index(cell) for cell in crossing.cells]
    missing = np.delete(every, np.compress(has_line, place), 1)
    kept = (_null_space(missing.T) @ every if missing.size else every)[:, place]
    return np.where(np.abs(kept) > _NEGLIGIBLE, kept, 0)


def _tested(state: FitState, contrasts: Array) -> ModelTest:
    model = model_from(state)
    return jax.vmap(lambda of_term: stacked(*joint_tests(model, of_term)))(contrasts)


def factor_contrasts(
    crossing: CrossedFactors, has_line: AnyArray
) -> tuple[list[tuple[Label, ...]], np.ndarray]:
    """Each term's factors; and its contrasts, for each dataset unless all have the same."""
    count = len(crossing.factors)
    terms = [
        term for size in range(count) for term in itertools.combinations(range(count), size + 1)
    ]
    patterns, pattern = np.unique(has_line, axis=0, return_inverse=True)
    found = [[_contrasts(crossing, term, flags) for term in terms] for flags in patterns]
    most = max(1, *map(len, itertools.chain(*found)))
    padded = np.array([[np.pad(c, ((0, most - len(c)), (0, 0))) for c in own] for own in found])
    contrasts = padded[0] if len(patterns) == 1 else padded[pattern.ravel()]
    return [tuple(crossing.factors[i] for i in term) for term in terms], contrasts


def terms_of(study: Study, crossing: CrossedFactors, has_line: np.ndarray) -> FactorTests:
    """`has_line` says which of each dataset's groups have a line with errors."""
    factors, contrasts = factor_contrasts(crossing, has_line)
    with study.backend.for_statistics().active():
        tests = run_to_host(_tested, fit=study.state.operand(), contrasts=operand(contrasts, 3))
    return FactorTests(factors, tests)


def contrast_by_aspect(
    weights: tuple[float, ...], is_parallel: bool, model: Model, request: Request
) -> dict[str, Effect]:
    lines, of_groups = model.parallel if is_parallel else model.lines, jnp.array(weights)
    found = {"level": levels_contrast(lines, request, of_groups)}
    if lines.n_free == 1:
        found["slope"] = jax.tree.map(jnp.squeeze, contrast_of(model, request, of_groups))
    return found


def main_effects_of(
    study: Study, crossing: CrossedFactors, request: Request, is_parallel: bool
) -> Iterator[MainEffect]:
    """Of the factors with two levels, if no cell is empty. The last has its pairs instead."""
    if crossing.cells != crossing.all_cells:
        return
    for factor, levels in enumerate(crossing.levels[:-1]):
        if len(levels) == 2:
            [weights] = _contrasts(crossing, (factor,), np.ones(len(crossing.cells), bool))
            statistic = bind(contrast_by_aspect, tuple(weights.tolist()), is_parallel)
            yield MainEffect(factor, study.compute(statistic, request))
