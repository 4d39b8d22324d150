"""How each estimator describes itself. Checks, reports and plots ask this, and not its name."""

from typing import NamedTuple


class Traits(NamedTuple):
    """What is true of an estimator's models, and the words for it."""

    is_linear: bool
    """Whether the lines are on the scale of y, so that a residual is y less its fitted value."""
    has_error_variance: bool
    """Whether y's variance is estimated from the residuals. Otherwise its mean sets it."""
    has_sums_of_squares: bool
    """Whether a classical F test is a ratio of them, as in the analysis of variance."""
    can_absorb: bool
    searches: bool
    """Whether the estimates are searched for, which takes many times as long."""
    misfit: str | None
    """What Alvord's nested models are compared by. It is None if they cannot be."""
    jackknife: str
    """The name of CR3."""
    assumption: str
    """When the model's own covariance is right, to follow "If"."""


LEAST_SQUARES = Traits(
    is_linear=True,
    has_error_variance=True,
    has_sums_of_squares=True,
    can_absorb=True,
    searches=False,
    misfit="residual SS",
    jackknife="jackknife",
    assumption="the errors have one variance",
)
MAXIMUM_LIKELIHOOD = Traits(
    is_linear=False,
    has_error_variance=False,
    has_sums_of_squares=False,
    can_absorb=False,
    searches=True,
    misfit="deviance",
    jackknife="one-step jackknife",
    assumption="y varies as its family says",
)
REML = LEAST_SQUARES._replace(
    has_sums_of_squares=False,
    can_absorb=False,
    searches=True,
    misfit=None,
    assumption="the random effects and one residual variance describe all the errors",
)
