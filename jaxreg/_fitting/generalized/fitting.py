"""The generalised linear model of one dataset: its separate lines, and its parallel ones."""

from jax import Array

from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.design.variants import variants_of
from jaxreg._fitting.generalized.deviances import nested_fits
from jaxreg._fitting.generalized.likelihood import Sample, fit_model
from jaxreg._fitting.generalized.working import solve_working
from jaxreg._fitting.state import FitState


def fit_generalized(
    spec: Spec, rows: Rows, is_shared: bool = False, times: Array | None = None
) -> FitState:
    """`is_shared` says that many outcomes have this design. `times` counts a cluster's draws."""
    sample = Sample.of(spec, rows if times is None else rows.repeated(times), is_shared)
    lines, parallel = models = [fit_model(each, sample) for each in variants_of(spec)]
    solved = (solve_working(each, each.mean[each.variant.n_free :], times) for each in models)
    state = FitState.of_models(spec, sample.moments, *solved)._replace(predictor=lines.predictor)
    if spec.fits_nested and spec.offers("nested_models"):
        return state._replace(nested=nested_fits(sample, lines, parallel))
    return state
