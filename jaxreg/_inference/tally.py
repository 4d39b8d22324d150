"""Potthoff's (1964) tally: the points at which a simultaneous band lies above or below 0."""

from jax import Array

from jaxreg._core.choices import Simultaneous
from jaxreg._core.result import Result
from jaxreg._core.types import ArrayLike
from jaxreg._fitting.model import Model
from jaxreg._fitting.state import Fit
from jaxreg._inference.differences import differences_of
from jaxreg._inference.request import Pairs, Request, Within, infer


class Tally(Result):
    """Counts of points, by where their interval lies.

    Attributes:
        above, below, undecided: Wholly above zero, wholly below, and around it.
        undecided_above: The part of `undecided` whose estimate is positive.
        status: A `Status` code.
    """

    above: Array
    below: Array
    undecided: Array
    undecided_above: Array
    status: Array


def tally_of(model: Model, request: Request) -> Tally:
    gap = differences_of(model, request)
    undecided = (gap.low <= 0) & (gap.high >= 0)
    return Tally(
        above=(gap.low > 0).sum(-1),
        below=(gap.high < 0).sum(-1),
        undecided=undecided.sum(-1),
        undecided_above=(undecided & (gap.estimate > 0)).sum(-1),
        status=model.gaps(request.pairs).status,
    )


def tally(
    fit: Fit,
    points: ArrayLike,
    *,
    alpha: float = 0.05,
    simultaneous: Simultaneous = True,
    within: Within = None,
    pairs: Pairs = None,
    n_outcomes: int = 1,
) -> Tally:
    """Count the points where the gap is surely above zero, surely below, or undecided.

    Pass the observed x as `points` for Potthoff's (1964) use 4b.

    Args:
        fit: From `fit` or one of its variants.
        points: The values of x, shaped as the grid of `band`. NaN is not counted.
        alpha: One less the confidence level.
        simultaneous, pairs, n_outcomes: As in `difference`.
        within: As in `band`.

    >>> import jaxreg
    >>> x, y, group = jaxreg.datasets.arrays("rogosa")
    >>> print(jaxreg.tally(jaxreg.fit(x, y, group), x).above)
    8
    """
    options = {"simultaneous": simultaneous, "pairs": pairs, "n_outcomes": n_outcomes}
    return infer(tally_of, fit, points=points, alpha=alpha, within=within, **options)
