"""Visco's test of linearity: the F test that c_g = 0 for all g in E(y) = a_g + b_g x + c_g x^2."""

from typing import Unpack

import jax.numpy as jnp
from jax import Array

from jaxreg._core.batching import operand
from jaxreg._core.choices import CurveKind
from jaxreg._core.status import Status, first_status, worst
from jaxreg._core.types import ArrayLike
from jaxreg._fitting.design.arguments import ModelOptions, checked_data, spelled_out
from jaxreg._fitting.design.curves import N_KNOTS
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.dispatch import fit_any, reader_of, run_on_data
from jaxreg._fitting.estimates.wald import FRatio
from jaxreg._fitting.fitted_model import model_from
from jaxreg._fitting.model import Model
from jaxreg._fitting.moments.passes import moments_of
from jaxreg._fitting.state import FitState
from jaxreg._inference.contrast_matrices import all_zero, slopes
from jaxreg._inference.hypotheses import ModelTest, model_test
from jaxreg._inference.request import Request
from jaxreg._runtime.reading import run_on_rows


def with_squares(spec: Spec) -> Spec:
    """The model whose covariates are the original ones followed by their squares."""
    return spec._replace(
        n_covariates=2 * spec.n_covariates, multiple=True, curve="line", fits_nested=False
    )


def _bends_ratio(model: Model) -> FRatio:
    lines, status = model.lines, model.fitted_status
    n_straight = 1 if model.spec.bends else model.spec.n_covariates // 2
    if (aliasing := lines.estimability.aliasing) is not None:
        is_lost = (lines.usable & ~aliasing.alone.slope).any()
        status = worst(status, first_status((is_lost, Status.COLLINEAR)))
    return all_zero(lines, slopes(lines, n_straight), status)


def straightness_test(model: Model, _: Request | None = None) -> ModelTest:
    return model_test(model, _bends_ratio)


@spelled_out()
def linearity(
    x: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    *,
    n_groups: int = 2,
    multiple: bool = False,
    curve: CurveKind = "line",
    knots: ArrayLike = N_KNOTS,
    **options: Unpack[ModelOptions],
) -> ModelTest:
    """Test straight lines against a model that adds each covariate's square in each group.

    A small p-value says that the lines bend.

    Args:
        x, y, group, n_groups: As in `fit`.
        multiple: Whether x has a last axis of covariates, as in `fit_multiple`.
        curve, knots: As in `fit_curve`. Straight lines are then tested against that curve. For
            "log", lines in log x are tested against their squares.
        options: As in `fit`.

    >>> import jaxreg
    >>> print(f"{jaxreg.linearity(*jaxreg.datasets.arrays('children')).pvalue:.1e}")
    4.5e-10
    """
    data = checked_data(
        x, y, group, options, n_groups=n_groups, multiple=multiple, curve=curve, knots=knots
    )
    if data.spec.bends:
        return run_on_data(_linearity, data, anchors=operand(data.anchors, 1))
    return run_on_rows(reader_of(data, _fit_with_squares), _linearity, data.operands())


def _fit_with_squares(spec: Spec, rows: Rows) -> FitState:
    r, n_groups = spec.n_covariates, spec.n_groups
    # Squares about each group's own mean span the same model, and stay well conditioned.
    mean = moments_of(spec, rows).mean
    mean = jnp.where(jnp.isfinite(mean), mean, 0)  # A NaN would make the group's rows missing.
    squares = [(rows.columns[i] - mean[rows.group.clip(0, n_groups - 1), i]) ** 2 for i in range(r)]
    curved = rows._replace(columns=(*rows.columns[:r], *squares, *rows.columns[r:]))
    return fit_any(with_squares(spec), curved)


def _linearity(state: FitState, anchors: Array | None = None) -> ModelTest:
    return straightness_test(model_from(state, anchors))
