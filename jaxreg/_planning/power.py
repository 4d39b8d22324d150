"""Power, sample size and mean square error for two lines with normal errors."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import checks, loops
from jaxreg._core.algebra import dot, outer, total
from jaxreg._core.batching import operand
from jaxreg._core.choices import PlannedTest
from jaxreg._core.precision import in_type
from jaxreg._core.result import Result
from jaxreg._core.status import Status, blank, first_status, worst
from jaxreg._core.types import ArrayLike
from jaxreg._fitting.covariance.solution import KnownVariance
from jaxreg._fitting.design.spec import Spec, Variant
from jaxreg._fitting.estimates.gap import Gap
from jaxreg._fitting.estimates.row_shares import GroupShares
from jaxreg._fitting.least_squares.closed_form import solve_lines
from jaxreg._fitting.moments.moments import Extent, from_sums
from jaxreg._planning.simulation import Population, checked_population, named_lines, per_group
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run
from jaxreg.distributions._noncentral import noncentral_f_upper
from jaxreg.distributions._quantiles import f_quantile

T = TypeVar("T")
TESTS = get_args(PlannedTest)
_MAX_ROWS = 2**23


class SampleSize(Result):
    """The smallest groups that reach a power.

    Attributes:
        n: Their sizes, (..., 2).
        power: The power that they give.
        status: INVALID_INPUT, with NaN for both, where no size reaches the target.
    """

    n: Array
    power: Array
    status: Array


class MeanSquareErrors(Result):
    """Two estimates of the average distance between the true lines (Rogosa 1980, eqs. 18-20).

    Attributes:
        centre, grand_mean: Where ANCOVA and the average distance evaluate the gap.
        bias: ANCOVA's.
        ancova, average_distance: Their mean square errors.
    """

    centre: Array
    grand_mean: Array
    bias: Array
    ancova: Array
    average_distance: Array


class _TrueGap(NamedTuple):
    gap: Gap
    """The true gap, with the covariance that its estimate would have if both sigmas were 1."""
    grand_mean: Array
    status: Array


def _design(population: Population, n: Array) -> _TrueGap:
    """The gap is in units of the first group's sigma."""
    intercept, slope, sigma, x_mean, x_sd = population
    intercept, slope = (intercept - intercept[0]) / sigma[0], (slope - slope[0]) / sigma[0]
    direction = jnp.stack([jnp.ones_like(slope), slope], -1)
    cross = ((n - 1) * x_sd**2)[:, None, None] * outer(direction, direction)
    mean, no_range = jnp.stack([x_mean, intercept + slope * x_mean], -1), x_mean[:, None]
    moments = from_sums(n, n, mean, 0 * mean, cross, Extent(no_range, no_range, jnp.zeros(2, bool)))
    solved = solve_lines(Variant(Spec(2, 1, False, "pooled"), n_free=1), moments)
    lines = KnownVariance().estimates(solved)
    possible = (lines.usable & (sigma > 0) & (x_sd > 0)).all()
    return _TrueGap(
        lines.gap(0, 1),
        lines.centres.grand_mean[:1],
        first_status((~possible, Status.INVALID_INPUT)),
    )


class _Test(NamedTuple):
    """What is planned for. It is fixed while tracing."""

    name: str
    covariance: str


def _power(test: _Test, population: Population, n: Array, at: Array, alpha: Array) -> Array:
    gap, grand_mean, status = _design(population, n)
    _, _, sigma, x_mean, x_sd = population
    place = grand_mean if test.name == "average_distance" else gap.centre
    x = at if test.name == "difference" else gap.origin[0] + place[0]

    # Each group's term of the estimate's variance, through its level and through its slope.
    squares = (n - 1) * x_sd**2
    of_level, of_slope, effect = 1 / n, (x - x_mean) ** 2 / squares, gap.at(x[None]).value
    if test.name == "equal_slopes":
        of_level, of_slope, effect = 0 * n, 1 / squares, gap.slope[0]
    terms, variance = of_level + of_slope, (sigma / sigma[0]) ** 2
    shift = effect**2 / dot(terms, variance)

    # ANCOVA pools the interaction into its error, which makes its denominator noncentral too.
    is_ancova, interaction = test.name == "ancova", gap.slope[0] ** 2 / total(1 / squares)
    if test.covariance == "pooled":
        df, leak = total(n) - 4 + is_ancova, interaction
        status = worst(status, first_status((sigma[0] != sigma[1], Status.INVALID_INPUT)))
    else:
        # For normal x, that term has n / 3 df if it is all through the slope, and n if none is.
        kurtosis = 3 - 2 * (of_level / terms) ** 2
        df = GroupShares(terms, terms**2 / jnp.minimum(n / kurtosis, n - 2)).df(variance)
        misfit = interaction / squares / total(1 / squares) / (n - 1.5)
        leak = df * dot(terms, misfit) / dot(terms, variance)
    critical = f_quantile(alpha, 1, df)
    found = noncentral_f_upper(critical, jnp.ones_like(df), df, shift, leak if is_ancova else None)
    return blank(status, found)


def _sample_size(
    test: _Test, population: Population, ratio: Array, target: Array, at: Array, alpha: Array
) -> SampleSize:
    def sizes(n: Array) -> Array:
        other = jnp.ceil(ratio * n * (1 - 2 * jnp.finfo(n.dtype).eps))
        return jnp.stack([n, jnp.maximum(other, 3)])

    def halve(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, reached = state
        middle = jnp.ceil((low + high) / 2)
        attained = _power(test, population, sizes(middle), at, alpha)
        enough = attained >= target
        return (
            jnp.where(enough, low, middle),
            jnp.where(enough, middle, high),
            jnp.where(enough, attained, reached),
        )

    start = tuple(jnp.array([2, _MAX_ROWS, jnp.nan], alpha.dtype))
    _, n, reached = loops.fori_loop(0, _MAX_ROWS.bit_length(), halve, start)
    status = first_status((jnp.isnan(reached) | ~(ratio > 0), Status.INVALID_INPUT))
    return SampleSize(blank(status, sizes(n)), blank(status, reached), status)


def _errors(_: None, population: Population, n: Array) -> MeanSquareErrors:
    (gap, grand_mean, status), sigma = _design(population, n), population.sigma[0]
    best, average = gap.at_centre(), gap.off_centre(grand_mean - gap.centre)
    bias = sigma * (best.value - average.value)
    positions = (gap.origin[0] + value[0] for value in (gap.centre, grand_mean))
    errors = bias**2 + sigma**2 * best.variance, sigma**2 * average.variance
    return MeanSquareErrors(*(blank(status, value) for value in (*positions, bias, *errors)))


def _for_all(
    function: Callable[..., T],
    test: _Test | None,
    lines: dict[str, ArrayLike],
    settings: dict[str, ArrayLike],
) -> T:
    """`function(test, population, **settings)` for every combination that the axes make."""
    population = checked_population(2, lines, settings)
    if test is not None and test.covariance == "pooled" and not checks.is_traced(population.sigma):
        first, second = np.moveaxis(np.asarray(population.sigma), -1, 0)
        if (first != second).any():
            raise ValueError(
                'covariance="pooled" takes one sigma for both groups. Leave it out, or for a batch '
                "of values use sigma[..., None]."
            )
    dtype = checks.float_type(*population, *(v for v in settings.values() if isinstance(v, Array)))
    operands = {name: operand(values, 1) for name, values in population._asdict().items()}
    for name, values in settings.items():
        operands[name] = operand(in_type(checks.array(name, values), dtype), name == "n")
    return run(bind(_for_population, function, test, dtype, tuple(operands)), **operands)


def _for_population(
    function: Callable[..., T],
    test: _Test | None,
    dtype: np.dtype,
    names: tuple[str, ...],
    *values: Array,
) -> T:
    given = {name: value.astype(dtype) for name, value in zip(names, values)}
    population = Population(*map(given.pop, Population._fields))
    return function(test, population, **given)


def _checked_sizes(n: ArrayLike) -> Array:
    sizes = per_group("n", n, 2)
    if not checks.is_traced(sizes) and (sizes < 3).any():
        raise ValueError(f"n must be at least 3 in each group, got {n}.")
    return sizes


def _checked_test(test: str, covariance: str) -> _Test:
    return _Test(test, checks.option("covariance", covariance, ("robust", "pooled")))


def _checked_settings(test: str, at: ArrayLike | None, alpha: float) -> dict[str, ArrayLike]:
    if (checks.option("test", test, TESTS) == "difference") != (at is not None):
        raise ValueError(
            f'test="difference" needs at=, and only it takes one; got {test!r}, at={at}.'
        )
    return {
        "at": 0.0 if at is None else at,
        "alpha": checks.probability("alpha", alpha),
    }


def power(
    test: PlannedTest,
    *,
    n: ArrayLike,
    intercept: ArrayLike = 0.0,
    slope: ArrayLike = 0.0,
    sigma: ArrayLike = 1.0,
    x_mean: ArrayLike = 0.0,
    x_sd: ArrayLike = 1.0,
    at: ArrayLike | None = None,
    alpha: float = 0.05,
    covariance: Literal["robust", "pooled"] = "robust",
) -> Array:
    """The chance that a test rejects, given the true lines and the sample means and sds of x.

    "ancova" uses Rogosa's doubly noncentral F, so it is the true size or power when the slopes
    differ. Leading axes of the arguments broadcast.

    Args:
        test: "equal_slopes", "difference", "average_distance", "safer_ancova" or "ancova".
        n: The rows in a group. One number for both groups, or a last axis of the two.
        intercept, slope: The true lines, in the same form.
        sigma: The errors' sd, in the same form.
        x_mean, x_sd: The sample mean and sd of x, in the form of `n`.
        at: The value of x for the test "difference".
        alpha: The significance level.
        covariance: That of the test, as in `fit`. The power of "robust" is approximate, for normal
            x. That of "pooled" is exact, and takes one sigma.

    >>> import jaxreg
    >>> print(f"{jaxreg.power('equal_slopes', n=50, slope=[0.0, 0.5]):.2f}")
    0.67
    """
    settings = {"n": _checked_sizes(n), **_checked_settings(test, at, alpha)}
    return _for_all(
        _power,
        _checked_test(test, covariance),
        named_lines(intercept, slope, sigma, x_mean, x_sd),
        settings,
    )


def sample_size(
    test: PlannedTest,
    *,
    power: float = 0.8,
    ratio: ArrayLike = 1.0,
    intercept: ArrayLike = 0.0,
    slope: ArrayLike = 0.0,
    sigma: ArrayLike = 1.0,
    x_mean: ArrayLike = 0.0,
    x_sd: ArrayLike = 1.0,
    at: ArrayLike | None = None,
    alpha: float = 0.05,
    covariance: Literal["robust", "pooled"] = "robust",
) -> SampleSize:
    """The smallest groups that reach `power`, with group 1 `ratio` times the size of group 0.

    A single question that no size can answer raises ValueError; in a batch or under `jit` it gets a
    status.

    Args:
        test, intercept, slope, sigma, x_mean, x_sd, at, alpha, covariance: As in `power`.
        power: The chance of rejecting that is wanted.
        ratio: Group 1's size over group 0's.

    >>> import jaxreg
    >>> print(jaxreg.sample_size("equal_slopes", slope=[0.0, 0.5]).n)
    [67. 67.]
    """
    settings = _checked_settings(test, at, alpha)
    settings |= {
        "ratio": ratio,
        "target": checks.probability("power", power),
    }
    result = _for_all(
        _sample_size,
        _checked_test(test, covariance),
        named_lines(intercept, slope, sigma, x_mean, x_sd),
        settings,
    )
    if not checks.is_traced(result) and result.status.ndim == 0 and int(result.status) != Status.OK:
        raise ValueError(
            f"No sample size up to {_MAX_ROWS:,} a group gives {test!r} a power of {power}. The "
            "effect that it tests is zero or tiny here: check intercept, slope, sigma and ratio."
        )
    return result


def mean_square_errors(
    *,
    n: ArrayLike,
    slope: ArrayLike = 0.0,
    sigma: ArrayLike = 1.0,
    x_mean: ArrayLike = 0.0,
    x_sd: ArrayLike = 1.0,
) -> MeanSquareErrors:
    """Compare ANCOVA and `average_distance` as estimates of the true average distance.

    ANCOVA is the better exactly when the slope test's noncentrality is under 1.

    Args:
        n, slope, x_mean, x_sd: As in `power`.
        sigma: The one error sd, which has no axis of groups.

    >>> import jaxreg
    >>> errors = jaxreg.mean_square_errors(n=[10, 40], slope=[0.0, 1.0], x_mean=[0.0, 1.0])
    >>> print(f"{errors.ancova:.2f} {errors.average_distance:.2f}")
    0.52 0.20
    """
    if type(sigma) is not float:
        sigma = checks.array("sigma", sigma)[..., None]
    return _for_all(
        _errors, None, named_lines(0.0, slope, sigma, x_mean, x_sd), {"n": _checked_sizes(n)}
    )
