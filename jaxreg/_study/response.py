"""A generalised model's gaps on y's own scale: in probability, or in mean count or rate."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.batching import Operand, take
from jaxreg._core.types import PyTree
from jaxreg._fitting.design.data import MIN_SHARING
from jaxreg._fitting.design.rows import rows_of
from jaxreg._fitting.dispatch import estimator_of
from jaxreg._fitting.estimates.block_covariance import Signs
from jaxreg._fitting.estimates.gap import Codes, Estimate, Gap, for_pairs
from jaxreg._fitting.fitted_model import model_from
from jaxreg._fitting.state import FitState
from jaxreg._inference.multiplicity.families import pointwise
from jaxreg._inference.request import Request
from jaxreg._inference.t_tests import Effect, t_test
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run_to_host
from jaxreg._study.batches import Part, in_order, padded_subgroups
from jaxreg._study.finding import Finding
from jaxreg._study.options import Options
from jaxreg._study.study import Study
from jaxreg._tables.annotated import dense_blocks
from jaxreg._tables.encoding import Encoded


def _distances(is_shared: bool, pairs: Codes, state: FitState, *arrays: PyTree) -> Estimate:
    """Each pair's difference of predictive margins, or a focal variable's marginal effect."""
    model, margins_of = model_from(state), estimator_of(state.spec).margins
    assert margins_of is not None
    margins = margins_of(model, rows_of(state.spec, None, *arrays), is_shared)

    mean = model.lines.centres.grand_mean[: model.spec.n_covariates]

    def of_pair(gap: Gap, codes: Array) -> Estimate:
        signs: Signs = {-1: codes[0], 1: codes[1]} if len(margins.value) > 1 else {1: 0}
        return margins.difference(signs, gap.off_centre(mean - gap.centre))

    return for_pairs(of_pair, model.gaps(pairs), jnp.array(pairs or (0, 1), jnp.int32))


def _tested(estimate: Estimate, request: Request) -> Effect:
    return t_test(estimate, jnp.nan * estimate.value, pointwise(request), request)


def _estimates(options: Options, study: Study) -> Estimate:
    state, n_outcomes, parts = study.state._replace(nested=None), len(study.roles.y), []
    with study.backend.for_statistics().active():
        for first, rows in _some_outcomes(study.rows):
            for codes, data, _ in padded_subgroups(rows, len(study.subgroups), study.spec):
                datasets = codes[:, None] * n_outcomes + first + np.arange(len(rows.y))
                of_dataset = bind(
                    _distances, data.outcomes_per_design >= MIN_SHARING, options.request.pairs
                )
                own = run_to_host(
                    of_dataset, fit=take(state, datasets).operand(), **data.operands()
                )
                flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), own)
                parts.append(Part(datasets.ravel(), flat))
    return options.by_pair(in_order(parts))


def response_distance(study: Study, options: Options) -> Finding:
    estimates = _estimates(options, study)
    with study.backend.for_statistics().active():
        each = Operand(estimates, estimates.value.shape)
        effects = run_to_host(_tested, estimate=each, request=Operand(options.of_effects, ()))
    return Finding("response_distance", "response distance", effects, by_pair=True, is_apart=True)


def _some_outcomes(rows: Encoded) -> Iterator[tuple[int, Encoded]]:
    """The rows with a dense block of the outcomes, and the first one's position."""
    first = 0
    for y in dense_blocks(rows.y):
        yield first, rows._replace(y=y)
        first += len(y)
