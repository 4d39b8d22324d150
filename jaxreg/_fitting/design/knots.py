"""Knot placement: interior knot j of k is the j / (k + 1) quantile of x, as in R's `ns`."""

import numbers
from typing import NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import checks
from jaxreg._core.batching import operand
from jaxreg._core.choices import CurveKind
from jaxreg._core.dates import refuse_other_times
from jaxreg._core.precision import in_type
from jaxreg._core.sorting import quantiles
from jaxreg._core.text import option
from jaxreg._core.types import AnyArray, ArrayLike
from jaxreg._fitting.design.curves import Curve
from jaxreg._fitting.design.data import Data
from jaxreg._fitting.design.rows import as_codes
from jaxreg._fitting.design.spec import Spec
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run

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
