"""A generalised model's fitted values and residuals for a table's rows, without fitting again."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxreg._core.batching import operand
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.generalized.families import family_of
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run_to_host
from jaxreg._study.study import Study
from jaxreg._tables.encoding import Encoded


class Predictions(NamedTuple):
    """For each row. The prior weights are left out."""

    mean: np.ndarray
    """Of y, per trial or exposure."""
    working_residual: np.ndarray
    working_weight: np.ndarray
    deviance: np.ndarray


def _of_row(spec: Spec, y: Array, n: Array, eta: Array, alpha: Array | None) -> Predictions:
    family = family_of(spec, alpha)
    score, _, weight = family.derivatives(y, n, eta)
    return Predictions._make([family.mean(eta), score / weight, weight, family.deviance(y, n, eta)])


def predictions_of(
    study: Study, rows: Encoded, dataset: np.ndarray, position: np.ndarray
) -> Predictions:
    """For each of these datasets and rows of it."""
    assert study.state.predictor is not None
    mean, coefficients, alpha = study.state.predictor
    group = rows.group[position]
    eta = np.array(coefficients[dataset, group, 0])
    for i, column in enumerate([*rows.x, *rows.controls]):
        eta += coefficients[dataset, group, 1 + i] * (column[position] - mean[dataset, i])
    with study.backend.for_statistics().active():
        return run_to_host(
            bind(_of_row, study.spec),
            y=operand(rows.y[dataset % len(rows.y), position]),
            n=operand(np.ones(()) if rows.size is None else rows.size[position]),
            eta=operand(eta),
            alpha=operand(None if alpha is None else alpha[dataset]),
        )
