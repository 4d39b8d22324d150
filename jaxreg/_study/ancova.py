"""The classic ANCOVA table: a type III test of each term of the parallel model."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.batching import operand
from jaxreg._core.status import blank
from jaxreg._core.text import option
from jaxreg._core.types import Label
from jaxreg._fitting.fitted_model import FittedModel, model_from
from jaxreg._fitting.state import FitState
from jaxreg._inference.contrasts import levels_ratio
from jaxreg._inference.hypotheses import ModelTest, adjusted_means_ratio, tested
from jaxreg._inference.request import Request
from jaxreg._runtime.engine import run_to_host
from jaxreg._study.study import Study
from jaxreg._study.terms import factor_contrasts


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


def _tested(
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
    intercept = (
        origin[-1] + lines.level + lines.common_slope[:r] @ (model.zero - origin[:r] - mean[:r])
    )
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
        tests, df, variance, lines = run_to_host(_tested, fit=study.state.operand(), **asked)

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
