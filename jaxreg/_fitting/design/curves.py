"""Polynomial, natural spline and logarithmic bases in one x: E(y) = a + b'B(x).

The first column of B is x itself, or its log. Each further one is a cardinal basis function, or
bend: 1 at one interior knot, and 0 at the other knots and at both ends. So a curve's coefficients
are the slope of its chord, and how far it lies above that chord at each knot. They stay well
conditioned wherever x lies.

Interior knot j of k is the j / (k + 1) quantile of x, as in R's `ns`.
"""

import numbers
from typing import NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import checks
from jaxreg._core.algebra import invert, matmul, some
from jaxreg._core.batching import operand
from jaxreg._core.choices import CurveKind
from jaxreg._core.dates import refuse_other_times
from jaxreg._core.precision import in_type
from jaxreg._core.sorting import quantiles
from jaxreg._core.status import Status, first_status
from jaxreg._core.text import option
from jaxreg._core.types import AnyArray, ArrayLike, Numbers
from jaxreg._fitting.design.data import Data
from jaxreg._fitting.design.rows import as_codes
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.estimability import Estimability
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run


class Curve(NamedTuple):
    """The basis B(x) on one dataset's knots. Only `x_of` takes the knots of several."""

    kind: str
    knots: Array
    """The least x, the interior knots, and the greatest x. A polynomial's are evenly spaced."""

    @staticmethod
    def of(spec: Spec, anchors: Array | None) -> "Curve | None":
        return Curve(spec.curve, anchors) if spec.is_curve and anchors is not None else None

    def scaled(self, x: Array) -> Array:
        """The first column. A log that does not exist is -inf, since NaN would drop its row."""
        if self.kind != "log":
            return x
        return jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1, x)))

    def x_of(self, scaled: Numbers) -> Numbers:
        """Back from the first column, (..., n), with the ends as they were given."""
        if self.kind != "log":
            return scaled
        xp = scaled.__array_namespace__()
        x = xp.exp(scaled)
        for end in (self.knots[..., :1], self.knots[..., -1:]):
            is_end = abs(x - end) <= 4 * xp.finfo(x.dtype).eps * (1 + abs(scaled)) * end
            x = xp.where(is_end & xp.isfinite(scaled), end, x)
        return x

    @property
    def start(self) -> Array:
        return self.scaled(self.knots[0])

    @property
    def ends(self) -> Array:
        """The outer knots."""
        return jnp.stack([self.knots[0], self.knots[-1]])

    @property
    def has_distinct_knots(self) -> Array:
        return ~some(~(jnp.diff(self.knots) > 0))

    def basis(self, x: Array) -> Array:
        """(n, r) for (n,)."""
        scaled = self.scaled(x)
        along = jnp.where(jnp.isfinite(scaled), scaled - self.start, 0)
        return jnp.column_stack([scaled, self.bends(along)])

    def bends(self, along: Array) -> Array:
        """The further columns, at these distances from the start."""
        size = len(self.knots)
        if size == 2:
            return jnp.zeros((len(along), 0), along.dtype)
        stand_in = jnp.arange(size, dtype=along.dtype)
        knots = jnp.where(self.has_distinct_knots, self.knots - self.knots[0], stand_in)
        through = _natural_splines if self.kind == "spline" else _polynomials
        bends = through(knots / knots[-1], along[:, None] / knots[-1])
        return jnp.where(self.has_distinct_knots, bends, 0)

    def diagnosed(
        self, statuses: Estimability, low: Array, high: Array, is_parallel: bool
    ) -> Estimability:
        """Statuses that speak of x, and not of the basis, given each group's range of it."""
        groups, overall, aliasing = statuses
        if self.kind == "log":
            is_infinite = [status == Status.NON_FINITE.value for status in (groups, overall)]
            lacks_log = low == -jnp.inf
            groups = first_status((is_infinite[0] & lacks_log, Status.NOT_POSITIVE), (True, groups))
            is_cause = is_infinite[1] & some(lacks_log)
            overall = first_status((is_cause, Status.NOT_POSITIVE), (True, overall))
        elif not is_parallel:
            is_singular = _is_singular(groups) & (low < high)
            spans = (
                (low < self.knots[1]) & (high > self.knots[-2]) if self.kind == "spline" else True
            )
            groups = first_status(
                (is_singular & ~self.has_distinct_knots, Status.BAD_KNOTS),
                ((is_singular | statuses.usable) & jnp.logical_not(spans), Status.SHORT_RANGE),
                (is_singular, Status.TOO_FEW_VALUES),
                (True, groups),
            )
        else:
            is_singular = _is_singular(overall) & some(low < high)
            overall = first_status(
                (is_singular & ~self.has_distinct_knots, Status.BAD_KNOTS),
                (is_singular & (aliasing is None), Status.TOO_FEW_VALUES),
                (True, overall),
            )
        return Estimability(groups, overall, aliasing)


def _is_singular(status: Array) -> Array:
    return (status == Status.CONSTANT_COVARIATE.value) | (status == Status.COLLINEAR.value)


def _polynomials(knots: Array, u: Array) -> Array:
    """Lagrange's, for the one interior knot of a quadratic or the two of a cubic."""
    inner = knots[1:-1]
    bump = u * (1 - u) / (inner * (1 - inner))
    return bump if len(inner) == 1 else bump * (u - inner[::-1]) / (inner - inner[::-1])


def _natural_splines(knots: Array, u: Array) -> Array:
    """Each is a broken line through its values, plus cubics for its second derivatives.

    Those solve the tridiagonal equations of Green and Silverman (1994, section 2.1).
    """
    size, (before, after) = len(knots) - 2, (jnp.diff(knots)[:-1], jnp.diff(knots)[1:])

    def tridiagonal(diagonal: Array, beside: Array) -> Array:
        upper = jnp.eye(size, k=1, dtype=u.dtype) * beside[:, None]
        return jnp.eye(size, dtype=u.dtype) * diagonal + upper + upper.T

    kinks = tridiagonal(-1 / before - 1 / after, 1 / after)
    second = invert(tridiagonal((before + after) / 3, after / 6)).times_rows(kinks)
    is_before, position = u < knots[1:-1], jnp.arange(size)
    hat = jnp.where(is_before, (u - knots[:-2]) / before, (knots[2:] - u) / after)
    # The outermost hats go on past the ends, where a natural spline is straight.
    is_outer = jnp.where(is_before, position == 0, position == size - 1)
    hat = jnp.where(is_outer, hat, jnp.maximum(hat, 0))
    cubics = (jnp.maximum(hat, 0) ** 3 - hat) * jnp.where(is_before, before, after) ** 2 / 6
    return hat + matmul(cubics, second.T)


CURVES = get_args(CurveKind)
N_KNOTS, _MOST_KNOTS = 3, 30


class CurveChoice(NamedTuple):
    """The checked arguments `curve` and `knots`."""

    kind: str
    n_interior: int
    values: AnyArray | None = None
    """Of the interior knots, if the user gave them, (..., n_interior)."""

    def spec(self, of_lines: Spec) -> Spec:
        size = 1 + self.n_interior
        return of_lines._replace(curve=self.kind, n_covariates=size, multiple=size > 1)


def checked_curve(curve: str, knots: ArrayLike, spec: Spec) -> CurveChoice | None:
    """None for lines."""
    kind, is_count = checks.option("curve", curve, CURVES), isinstance(knots, numbers.Integral)
    if kind != "spline" and not (is_count and knots == N_KNOTS):
        raise ValueError(f"{option('knots')} is only for {option('curve', 'spline')}.")
    if kind == "line":
        return None
    if spec.is_focal:
        raise ValueError(
            f"{option('focal')} takes a straight line in x. Put the square of x in "
            f"{option('adjust')}."
        )
    if spec.multiple:
        raise ValueError(
            f"{option('curve', kind)} is a curve in one x. Put the other covariates in "
            f"{option('adjust')}."
        )
    if kind != "spline":
        return CurveChoice(kind, CURVES.index(kind) - 1)
    if is_count:
        return CurveChoice(kind, checks.count("knots", knots, 1, _MOST_KNOTS))
    values = checks.array("knots", knots)
    if not values.ndim or not 0 < values.shape[-1] <= _MOST_KNOTS:
        raise ValueError(
            f"{option('knots')} must be a whole number of them, or a list of 1 to {_MOST_KNOTS} "
            f"values of x; got {knots!r}."
        )
    if not checks.is_traced(values) and not (np.diff(values) > 0).all():
        raise ValueError(f"{option('knots')} must rise, without ties; got {knots!r}.")
    return CurveChoice(kind, values.shape[-1], values)


class PlacedKnots(NamedTuple):
    """One dataset's knots, and the basis B(x) of its rows, (rows, r)."""

    knots: Array
    basis: Array
    is_moved: Array
    """For each interior knot, whether its quantile tied with another knot."""


def placed(
    kind: str, n_interior: int, x: Array, group: Array, weights: Array | None, given: Array | None
) -> PlacedKnots:
    """One dataset's knots and basis. Quantiles that tie are moved apart.

    As in R, a row counts whether or not it has an outcome, so outcomes that share x share knots.
    """
    counts = (group >= 0) & jnp.isfinite(x) & (x > 0 if kind == "log" else True)
    counts &= True if weights is None else weights > 0
    fixed = lax.stop_gradient(x)
    low, high = fixed.min(initial=jnp.inf, where=counts), fixed.max(initial=-jnp.inf, where=counts)
    shares = jnp.arange(1, n_interior + 1, dtype=x.dtype) / (n_interior + 1)
    is_moved = jnp.zeros(n_interior, bool)
    if given is not None:
        interior = given.astype(x.dtype)
    elif kind == "spline" and x.size:
        interior = quantiles(fixed[None], counts[None], shares[None])[0]
        interior, is_moved = _untied(jnp.concatenate([low[None], interior, high[None]]))
    else:
        interior = low + shares * (high - low)
    knots = jnp.where(counts.any(), jnp.concatenate([low[None], interior, high[None]]), jnp.nan)
    return PlacedKnots(knots, Curve(kind, knots).basis(x), is_moved)


def _untied(knots: Array) -> tuple[Array, Array]:
    """The interior knots, with those that tie spread evenly between their distinct neighbours."""
    is_tied = ~(knots[1:-1] > knots[:-2]) | (knots[1:-1] == knots[-1])
    place, last = jnp.arange(knots.size, dtype=jnp.int32), knots.size - 1
    own, is_distinct = place[1:-1, None], ~jnp.pad(is_tied, 1)
    before = jnp.where(is_distinct & (place < own), place, 0).max(1)
    after = jnp.where(is_distinct & (place > own), place, last).min(1)
    share = (own[:, 0] - before).astype(knots.dtype) / (after - before).astype(knots.dtype)
    spread = knots[before] + share * (knots[after] - knots[before])
    return jnp.where(is_tied, spread, knots[1:-1]), is_tied


def _of_arrays(
    spec: Spec, dtype: np.dtype, x: Array, group: Array, *others: Array
) -> tuple[Array, Array]:
    x, group = x.astype(dtype), as_codes(group, spec.n_groups)
    knots, basis, _ = placed(spec.curve, spec.n_covariates - 1, x, group, *others)
    return knots, spec.outward(basis)


def with_curve(data: Data, curve: str, knots: ArrayLike) -> Data:
    """With the basis in place of x."""
    if (choice := checked_curve(curve, knots, data.spec)) is None:
        return data
    refuse_other_times("knots", knots, data.spec.times)
    spec, rows = choice.spec(data.spec), data.operands()
    design = {name: rows[name] for name in ("x", "group", "weights")}
    given = operand(in_type(choice.values, data.dtype), 1)
    placed_knots, basis = run(bind(_of_arrays, spec, data.dtype), **design, knots=given)
    return data._replace(x=basis, spec=spec, anchors=placed_knots)
