"""From rows to a `Fit`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxreg._core import checks
from jaxreg._core.batching import operand
from jaxreg._linear.layout import Scattered
from jaxreg._linear.model import Fit, Sums, fit_of, read_meat, read_sums, sums_of
from jaxreg._linear.moments import Moments, combine, read_moments
from jaxreg._linear.rows import Rows, Spec, checked_data, rows_of
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import is_on_host, run, run_on_rows


def fit(
    x: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    *,
    n_groups: int = 2,
    weights: ArrayLike | None = None,
    adjust: ArrayLike | None = None,
    covariance: str = "pooled",
) -> Fit:
    """Fit a line of y on x in each group.

    The last axis is rows. Leading axes are datasets, and broadcast.

    Args:
        x, y: The covariate and the outcome. A row with NaN is left out.
        group: Codes 0 to `n_groups` - 1, or booleans. A negative code is padding.
        weights: As in weighted least squares. A row of weight 0 is left out.
        adjust: Controls, (..., rows, c), each with one slope for all groups.
        covariance: "pooled"; "separate", a variance for each group with Welch-Satterthwaite
            degrees of freedom; or a sandwich, "HC0" to "HC3". Every later statistic follows it.

    >>> import jaxreg
    >>> fitted = jaxreg.fit([1, 2, 3, 1, 2, 3], [1, 3, 2, 2, 6, 7], [0, 0, 0, 1, 1, 1])
    >>> print(fitted.slope.round(3))
    [0.5 2.5]
    """
    data = checked_data(x, y, group, n_groups, weights, adjust, covariance, multiple=False)
    return data.run(read_sums, fit_of)


def fit_multiple(
    x: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    *,
    n_groups: int = 2,
    weights: ArrayLike | None = None,
    adjust: ArrayLike | None = None,
    covariance: str = "pooled",
) -> Fit:
    """As `fit`, with several covariates: x has shape (..., rows, r).

    >>> import jaxreg, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x, y = rng.normal(size=(40, 3)), rng.normal(size=40)
    >>> jaxreg.fit_multiple(x, y, np.arange(40) % 2).slope.shape
    (2, 3)
    """
    data = checked_data(x, y, group, n_groups, weights, adjust, covariance, multiple=True)
    return data.run(read_sums, fit_of)


def fit_segments(
    x: ArrayLike,
    y: ArrayLike,
    group: ArrayLike,
    segment: ArrayLike,
    *,
    n_segments: int,
    n_groups: int = 2,
    weights: ArrayLike | None = None,
    adjust: ArrayLike | None = None,
    covariance: str = "pooled",
    multiple: bool = False,
) -> Fit:
    """Fit long data without padding: `segment` says which dataset each row belongs to.

    Rows may come in any order, and a negative segment is left out. The segments become the last
    dataset axis of the result. With `multiple=True`, x is as in `fit_multiple`.

    >>> import jaxreg, numpy as np
    >>> x, y = np.random.default_rng(0).normal(size=(2, 60))
    >>> rows = np.arange(60)
    >>> jaxreg.fit_segments(x, y, rows % 2, rows // 20, n_segments=3).slope.shape
    (3, 2)
    """
    data = checked_data(x, y, group, n_groups, weights, adjust, covariance, multiple=multiple)
    codes, n_segments = checks.codes("segment", segment), checks.count("n_segments", n_segments)
    checks.same_rows(y=data.y.shape, segment=codes.shape)
    if codes.size and not checks.is_traced(codes):
        largest = _largest_code(codes)
        if largest >= n_segments:
            raise ValueError(
                f"segment holds the code {largest}, so n_segments={n_segments} is too few."
            )
    rows = data.operands() | {"segment": operand(codes, 1)}
    sums = run_on_rows(bind(_read_segments, data.spec, n_segments), _as_read, rows)
    return run(fit_of, fit=sums.operand())


def _largest_code(codes: Array) -> int:
    if is_on_host(codes) or isinstance(codes, np.ndarray):
        return int(np.max(np.asarray(codes)))
    with jax.ensure_compile_time_eval():
        return int(codes.max())


def segment_layout(rows: Rows, segment: Array, n_segments: int, spec: Spec) -> Scattered:
    """The cells of long data. A row with a bad group code goes to its segment, to be flagged."""
    segment, group = segment.astype(jnp.int32), jnp.minimum(rows.group, spec.n_groups - 1)
    cell = jnp.where((segment >= 0) & (rows.group >= 0), segment * spec.n_groups + group, -1)
    return Scattered(cell, (n_segments, spec.n_groups))


def segment_moments(rows: Rows, layout: Scattered, spec: Spec) -> Moments:
    inside = rows._replace(group=jnp.where(layout.member(), rows.group, jnp.zeros_like(rows.group)))
    if rows.weights is not None:
        inside = inside._replace(weights=jnp.where(layout.member(), rows.weights, 0))
    return read_moments(inside, layout, spec.n_groups, spec.n_covariates)


def _read_segments(spec: Spec, n_segments: int, *arrays: Any) -> Sums:
    rows, segment = rows_of(spec, *arrays[:-1]), arrays[-1]
    layout = segment_layout(rows, segment, n_segments, spec)
    moments = segment_moments(rows, layout, spec)
    # Under jit a stray code cannot raise, and its row may have been meant for any segment.
    stray = (segment >= n_segments).any()
    moments = moments._replace(_invalid=moments._invalid | stray)
    return Sums(moments, read_meat(rows, layout, moments, spec), spec)


def _as_read(sums: Sums) -> Sums:
    return sums


def checked_fit(name: str, value: Fit) -> Fit:
    if not isinstance(value, Fit):
        hint = "Pass its .fit." if hasattr(value, "fit") else "Make one with jaxreg.fit."
        raise TypeError(f"{name} must be a Fit, got {type(value).__name__}. {hint}")
    return value


def merge(fit_a: Fit, fit_b: Fit) -> Fit:
    """The fit of both sets of rows, without reading them again.

    >>> import jaxreg
    >>> a = jaxreg.fit([1, 2, 3, 1], [1, 3, 2, 2], [0, 0, 0, 1])
    >>> print(jaxreg.merge(a, jaxreg.fit([2, 3], [6, 7], [1, 1])).slope.round(3))
    [0.5 2.5]
    """
    fits = checked_fit("fit_a", fit_a), checked_fit("fit_b", fit_b)
    for each in fits:
        if each._spec.is_sandwich:
            raise ValueError(
                f"A fit with covariance={each.covariance!r} cannot be merged: it depends on the "
                'residuals of all the rows. Fit them at once, or use "pooled" or "separate".'
            )
    first, second = (
        f"{each._spec.n_groups} groups, x of shape {each.slope.shape[each.count.ndim :]}, "
        f"{each.moments.mean.shape[-1] - each._spec.n_covariates - 1} controls and "
        f"covariance={each.covariance!r}"
        for each in fits
    )
    if first != second:
        raise ValueError(f"Only fits of one model merge: fit_a has {first}; fit_b has {second}.")
    return run(_merged, fit_a=sums_of(fit_a).operand(), fit_b=sums_of(fit_b).operand())


def _merged(first: Sums, second: Sums) -> Fit:
    return fit_of(first._replace(moments=combine(first.moments, second.moments)))
