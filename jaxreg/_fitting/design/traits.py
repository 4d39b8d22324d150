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
    has_intercept: bool
    """Otherwise a line's own height is unknown, and only its gaps from the others are estimated."""
    can_absorb: bool
    searches: bool
    """Whether the estimates are searched for, which takes many times as long."""
    misfit: str | None
    """What Alvord's nested models are compared by. It is None if they cannot be."""
    own_covariance: str
    """What "pooled" is called."""
    jackknife: str
    """The name of CR3."""
    assumption: str
    """When the model's own covariance is right, to follow "If"."""


LEAST_SQUARES = Traits(
    is_linear=True,
    has_error_variance=True,
    has_sums_of_squares=True,
    has_intercept=True,
    can_absorb=True,
    searches=False,
    misfit="residual SS",
    own_covariance="pooled",
    jackknife="jackknife",
    assumption="the errors have one variance",
)
MAXIMUM_LIKELIHOOD = Traits(
    is_linear=False,
    has_error_variance=False,
    has_sums_of_squares=False,
    has_intercept=True,
    can_absorb=False,
    searches=True,
    misfit="deviance",
    own_covariance="pooled",
    jackknife="one-step jackknife",
    assumption="y varies as its family says",
)
REML = LEAST_SQUARES._replace(
    has_sums_of_squares=False,
    can_absorb=False,
    searches=True,
    misfit=None,
    own_covariance="REML",
    assumption="the random effects and one residual variance describe all the errors",
)
QUADRATURE = MAXIMUM_LIKELIHOOD._replace(
    misfit=None, assumption="a normal random intercept and the family describe all the variation"
)
PARTIAL_LIKELIHOOD = MAXIMUM_LIKELIHOOD._replace(
    has_intercept=False,
    can_absorb=True,
    misfit=None,
    assumption="each row's weight counts independent patients with proportional hazards",
)
