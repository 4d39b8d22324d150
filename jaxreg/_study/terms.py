"""The tests of terms: those of crossed factors, and the classic ANCOVA table's of type III.

Every cell has the same weight, whatever its rows. Where cells are missing, a term keeps those of
its contrasts that do not involve them.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.algebra import dot
from jaxreg._core.batching import operand, stacked
from jaxreg._core.status import blank
from jaxreg._core.text import option
from jaxreg._core.types import AnyArray, Label
from jaxreg._fitting.fitted_model import FittedModel, model_from
from jaxreg._fitting.model import Model
from jaxreg._fitting.state import FitState
from jaxreg._inference.contrasts import contrast_of, joint_tests, levels_contrast, levels_ratio
from jaxreg._inference.hypotheses import ModelTest, adjusted_means_ratio, tested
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


class ParallelLines(NamedTuple):
    """As in `Fit`, but with an axis of covariates in any case."""

    intercept: Array
    slope: Array


class Ancova(NamedTuple):
    """With a first axis of datasets."""

    terms: list[tuple[Label, ...]]
    """The columns of each: first the covariates and controls, and then the groups or factors."""
    n_common: int
    """How many of those are covariates and controls."""
    tests: ModelTest
    """(datasets, terms)"""
    residual_df: np.ndarray
    mean_square: np.ndarray
    """The residual one. It is NaN unless each F is a mean square over it."""
    lines: ParallelLines

    @property
    def sums_of_squares(self) -> np.ndarray:
        return np.asarray(self.tests.statistic * self.tests.df_num * self.mean_square[:, None])


def _type_three_tests(
    state: FitState, positions: Array, terms: Array, contrasts: Array | None
) -> tuple[ModelTest, Array, Array, ParallelLines]:
    model = model_from(state)
    lines, r = model.parallel, model.spec.n_covariates
    fitted = lines.estimability.of_all_lines(model.count)
    of_slopes = jax.vmap(lines.wald_of_term, (0, 0, None))(positions, terms, fitted)
    if contrasts is None:
        of_groups = jax.tree.map(lambda a: jnp.asarray(a)[None], adjusted_means_ratio(model))
    else:
        of_groups = jax.vmap(partial(levels_ratio, lines))(contrasts)
    ratios = jax.tree.map(lambda *parts: jnp.concatenate(parts), of_slopes, of_groups)
    origin, _, mean = lines.centres
    to_zero = model.zero - origin[:r] - mean[:r]
    intercept = origin[-1] + lines.level + dot(lines.common_slope[:r], to_zero)
    slope = jnp.where(lines.usable[:, None], lines.common_slope[:r], jnp.nan)
    df, variance = blank(fitted, model.solved(True).residuals.df), blank(fitted, lines.dispersion)
    return tested(ratios), df, variance, ParallelLines(intercept, blank(fitted, slope))


def _has_level(model: FittedModel, _: Request) -> Array:
    return model.parallel.usable


def _with_terms(study: Study) -> Study:
    """Only `parallel=True` sums the slopes' whole covariance in the first place."""
    spec, state = study.spec._replace(keeps_terms=True), study.state
    if study.spec.keeps_terms or not spec.n_controls:
        return dataclasses.replace(study, state=state._replace(spec=spec))
    if not study.has_rows:
        raise ValueError(f"For the ANCOVA table of a stream, pass {option('parallel', True)}.")
    if spec.covariance == "robust":
        sums = f"{option('parallel', True)} with {option('covariance', 'HC2')}"
    else:
        sums = option("parallel", True)
    instead = f"Pass {sums}, which finds it from the sums."
    return study.with_every_row("The ANCOVA table", instead).remodelled(spec)


def ancova_of(study: Study) -> Ancova:
    study, roles, spec = _with_terms(study), study.roles, study.spec
    sources = [*spec.sources(roles.x), *study.controls]
    places = [[i for i, own in enumerate(sources) if own == n] for n in (*roles.x, *roles.adjust)]
    width = max(map(len, places))
    positions = np.array([own + [-1] * (width - len(own)) for own in places], np.int32)
    numbers = {name: i for i, name in enumerate(dict.fromkeys(study.controls))}
    terms = [numbers.get(name, -1) for name in (*roles.x, *roles.adjust)]
    compared, contrasts = [roles.compared], None
    if study.crossing is not None:
        compared, contrasts = factor_contrasts(study.crossing, study.compute(_has_level, Request()))
    asked = {
        "positions": operand(positions, 2),
        "terms": operand(np.array(terms, np.int32), 1),
        "contrasts": operand(contrasts, 3),
    }
    with study.backend.for_statistics().active():
        tests, df, variance, lines = run_to_host(
            _type_three_tests, fit=study.state.operand(), **asked
        )

    has_squares = (
        spec.covariance == "pooled" and spec.traits.has_sums_of_squares and not study.state.prior
    )
    columns = [*zip((*roles.x, *roles.adjust)), *compared]
    mean_square = np.where(has_squares, variance, np.nan)
    return Ancova(columns, len(places), tests, np.asarray(df), mean_square, lines)


def classical_ancova_of(study: Study) -> Ancova:
    """Under the model's own variance."""
    state = study.state._replace(spec=study.spec.classical)
    return ancova_of(dataclasses.replace(study, state=state))
