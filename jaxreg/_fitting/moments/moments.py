"""Sample moments, which are all that least squares needs from the rows.

    m = sum(w_i v_i) / sum(w_i),    C = sum(w_i (v_i - m)(v_i - m)'),

for the vector v_i of a row's covariates, controls and outcome, within each group.

A `Fit` keeps the controls' moments so that it can be merged. They are held apart from those of x
and y, since outcomes that share a design share Z'WZ and X'WZ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg._core.algebra import diagonal, divide, outer, total
from jaxreg._core.batching import stacked
from jaxreg._core.result import Result
from jaxreg._core.types import as_constant
from jaxreg._fitting.moments.tolerances import Tolerances, rounding_error


class Moments(Result):
    """Each group's moments. Variables are ordered covariates, controls, outcome.

    Attributes:
        count: Rows used, (..., g).
        weight: Sum of their weights, (..., g).
        mean: Weighted means, (..., g, k).
        cross: Weighted sums of centred products, (..., g, k, k).
    """

    count: Array
    weight: Array
    mean: Array
    cross: Array
    _mean_error: Array
    """What rounding took from `mean`, (..., g, k). Differences of means keep their digits."""
    _noise: Array
    """A bound on the rounding error in the diagonal of `cross`, (..., g, k)."""
    _extent: "Extent"


class Extent(NamedTuple):
    """The range of each covariate in each group, and whether any of its rows was invalid."""

    low: Array
    """Each covariate's least value, (..., g, r). It is infinite for an empty group."""
    high: Array
    is_invalid: Array
    """Whether a code was out of range or a weight negative, (..., g)."""


def extent_of(moments: Moments) -> Extent:
    return moments._extent


def noise_of(moments: Moments) -> Array:
    return moments._noise


def flagged_invalid(moments: Moments, condition: Array) -> Moments:
    extent = moments._extent
    return moments._replace(_extent=extent._replace(is_invalid=extent.is_invalid | condition))


def means_about(moments: Moments, origin: Array) -> Array:
    """The means, measured from a nearby origin."""
    return (moments.mean - origin) + moments._mean_error


def origin_of(moments: Moments) -> Array:
    """The heaviest group's mean."""
    if moments.weight.shape == (2,):
        return jnp.where(moments.weight[0] >= moments.weight[1], moments.mean[0], moments.mean[1])
    return moments.mean[jnp.argmax(moments.weight)]


def tolerances_of(moments: Moments) -> Tolerances:
    """Each allows for the rounding of the data themselves, and for that of the sums."""
    stored = moments.weight[..., None] * (jnp.finfo(moments.mean.dtype).eps * moments.mean) ** 2
    # Moments that were summed in float64 are rounded if they pass into a float32 program.
    return Tolerances.of(
        jnp.maximum(moments._noise, rounding_error(diagonal(moments.cross))), stored
    )


def variables(moments: Moments, which: slice) -> Moments:
    """Of some of the variables. The extent stays as it was."""
    return moments._replace(
        mean=moments.mean[..., which],
        cross=moments.cross[..., which, which],
        _mean_error=moments._mean_error[..., which],
        _noise=moments._noise[..., which],
    )


def without_last_covariate(moments: Moments) -> Moments:
    low, high, is_invalid = moments._extent
    last = low.shape[-1] - 1

    def cut(values: Array, axis: int = -1) -> Array:
        before, _, after = jnp.split(values, [last, last + 1], axis)
        return jnp.concatenate([before, after], axis)

    return moments._replace(
        mean=cut(moments.mean),
        cross=cut(cut(moments.cross), -2),
        _mean_error=cut(moments._mean_error),
        _noise=cut(moments._noise),
        _extent=Extent(low[..., :-1], high[..., :-1], is_invalid),
    )


def joined(first: Moments, second: Moments, between: Array) -> Moments:
    """The variables of both, which are of the same rows, given their cross-products.

    NumPy arrays stay on the host, where they keep float64 even when 64-bit types are off.
    """
    is_host = all(
        isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves((first, second, between))
    )
    join: Callable[..., Array] = np.concatenate if is_host else jnp.concatenate  # type: ignore[assignment]
    halves = join([first.cross, between], -1), join([between.swapaxes(-1, -2), second.cross], -1)
    return first._replace(
        mean=join([first.mean, second.mean], -1),
        cross=join(halves, -2),
        _mean_error=join([first._mean_error, second._mean_error], -1),
        _noise=join([first._noise, second._noise], -1),
    )


def with_constants(moments: Moments, values: Array) -> Moments:
    """With further variables before the last, each of which has one value in all the rows."""
    (*cells, k), n_new = moments.mean.shape, values.shape[-1]
    zeros = jnp.zeros((*cells, n_new, n_new + k), values.dtype)
    constants = moments._replace(
        mean=values, cross=zeros[..., k:], _mean_error=zeros[..., 0], _noise=zeros[..., 0]
    )
    every = joined(moments, constants, zeros[..., :k].swapaxes(-1, -2))
    order = np.r_[: k - 1, k : k + n_new, k - 1]
    return every._replace(
        mean=every.mean[..., order],
        cross=every.cross[..., order, :][..., order],
        _mean_error=every._mean_error[..., order],
        _noise=every._noise[..., order],
    )


def from_sums(
    count: Array,
    weight: Array,
    centre: Array,
    first: Array,
    second: Array,
    extent: Extent,
    noise: Array | float = 0.0,
) -> Moments:
    """Moments from the sums of deviations from `centre`, and of their products."""
    offset = divide(first, weight[..., None])
    mean = lax.stop_gradient(centre + offset)
    noise += rounding_error(diagonal(second))
    cross = second - outer(offset, first)
    return Moments(count, weight, mean, cross, (centre - mean) + offset, noise, extent)


def with_variable(
    moments: Moments, centre: Array, first: Array, products: Array, squares: Array
) -> Moments:
    """With one more variable, last, from each group's sums of its deviations from `centre`.

    `products` are with the other variables' deviations from `moments.mean`, (g, k).
    """
    sums = centre[:, None], first[:, None], squares[:, None, None]
    own = from_sums(moments.count, moments.weight, *sums, moments._extent)
    between = products - moments._mean_error * first[:, None]
    return joined(moments, own, between[..., None])


def pool(parts: Moments) -> Moments:
    """The moments of all the parts along the first axis. A negative weight takes rows away."""
    origin, extent = origin_of(parts), parts._extent
    moved = jnp.where(parts.weight[:, None] != 0, means_about(parts, origin), 0)
    weighted = parts.weight[:, None] * moved
    return from_sums(
        total(parts.count, 0),
        total(parts.weight, 0),
        origin,
        total(weighted, 0),
        total(parts.cross + outer(weighted, moved), 0),
        Extent(extent.low.min(0), extent.high.max(0), extent.is_invalid.any(0)),
        total(parts._noise, 0),
    )


def combine(a: Moments, b: Moments) -> Moments:
    """The moments of both sets of rows, cell by cell."""
    function = pool
    for _ in a.count.shape:
        function = jax.vmap(function, 1)
    return function(stacked(a, b))


def no_rows(cells: tuple[int, ...], n_variables: int, n_covariates: int, dtype: str) -> Moments:
    """Empty cells, as NumPy arrays."""

    def full(value: float, *axes: int, dtype: DTypeLike = dtype) -> Array:
        return as_constant(np.full(cells + axes, value, dtype))

    k, r = n_variables, n_covariates
    return Moments(
        count=full(0, dtype=np.int32),
        weight=full(0),
        mean=full(0, k),
        cross=full(0, k, k),
        _mean_error=full(0, k),
        _noise=full(0, k),
        _extent=Extent(full(np.inf, r), full(-np.inf, r), full(False, dtype=bool)),
    )


def shifted(moments: Moments, shift: np.ndarray, has_covariates: bool = True) -> Moments:
    """From the moments of data less `shift`, which were rounded to float32, the data's own.

    All are on the host, in float64.
    """
    mean, (low, high, is_invalid) = moments.mean + shift, moments._extent
    x_shift = shift[..., : low.shape[-1]] if has_covariates else 0.0
    with np.errstate(invalid="ignore", over="ignore"):
        stored = moments.weight[..., None] * (32 * np.finfo(np.float32).eps * moments.mean) ** 2
        return moments._replace(
            mean=mean,
            _mean_error=(shift - mean) + moments.mean + moments._mean_error,
            _noise=moments._noise + stored,
            _extent=Extent(low + x_shift, high + x_shift, is_invalid),
        )


class Controls(NamedTuple):
    """Z'WZ with the means of Z, and X'WZ, for each group. They depend on the design alone."""

    moments: Moments
    with_x: Array
    """Each group's cross-products with the covariates, (..., g, r, c)."""


def all_moments(moments: Moments, controls: Controls, with_y: Array) -> Moments:
    """Of the covariates, the controls and the outcome, in that order."""
    design = joined(variables(moments, slice(-1)), controls.moments, controls.with_x)
    between = with_y.__array_namespace__().concat([moments.cross[..., :-1, -1], with_y], axis=-1)
    return joined(design, variables(moments, slice(-1, None)), between[..., None])


def controls_in(design: Moments, n_covariates: int) -> Controls:
    """From the moments of the covariates and the controls."""
    x, z = slice(n_covariates), slice(n_covariates, None)
    return Controls(variables(design, z), design.cross[..., x, z])
