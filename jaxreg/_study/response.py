"""A generalised model's gaps on y's own scale: in probability, or in mean count or rate."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.batching import Operand, take
from jaxreg._core.types import PyTree
from jaxreg._fitting.design.rows import rows_of
from jaxreg._fitting.estimates.block_covariance import Position, Signs
from jaxreg._fitting.generalized.margins import margins_of
from jaxreg._fitting.least_squares_model import model_from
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


def _distances(is_shared: bool, state: FitState, request: Request, *arrays: PyTree) -> Effect:
    """Each pair's difference of predictive margins, or a focal variable's marginal effect."""
    model = model_from(state)
    margins = margins_of(model, rows_of(state.spec, None, *arrays), is_shared)
    request, status = request.completed(model, None, None, None), model.gaps(request.pairs).status

    def of_pair(reference: Position, other: Position, status: Array) -> Effect:
        signs: Signs = {-1: reference, 1: other} if len(margins.value) > 1 else {1: 0}
        estimate = margins.difference(signs, status)
        return t_test(estimate, jnp.nan * estimate.value, pointwise(request), request.alpha)

    if request.pairs is None:
        return of_pair(0, 1, status)
    references, others = np.array(request.pairs, np.int32).T
    return jax.vmap(of_pair)(jnp.asarray(references), jnp.asarray(others), status)


def response_distance(study: Study, options: Options) -> Finding:
    request, n_outcomes = Request(options.alpha, pairs=options.request.pairs), len(study.roles.y)
    state, parts = study.state._replace(nested=None), []
    for first, rows in _some_outcomes(study.rows):
        for codes, data, _ in padded_subgroups(rows, len(study.subgroups), study.spec):
            datasets = codes[:, None] * n_outcomes + first + np.arange(len(rows.y))
            own = take(state, datasets).operand()
            with study.backend.for_statistics().active():
                effects = run_to_host(
                    bind(_distances, data.shares_products),
                    fit=own,
                    request=Operand(request, ()),
                    **data.operands(),
                )
            flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), effects)
            parts.append(Part(datasets.ravel(), flat))
    effects = options.by_pair(in_order(parts))
    return Finding("response_distance", "response distance", effects, by_pair=True, is_apart=True)


def _some_outcomes(rows: Encoded) -> Iterator[tuple[int, Encoded]]:
    """The rows with a dense block of the outcomes, and the first one's position."""
    first = 0
    for y in dense_blocks(rows.y):
        yield first, rows._replace(y=y)
        first += len(y)
