"""The bootstrap-t interval: T +- c se, with c the 1 - alpha quantile of |T* - T| / se*.

It is symmetric in t (Hall 1988), whose coverage errs by less than that of equal tails. The wild
scheme resamples under each null value that it tests (Davidson and Flachaire 2008), and the interval
is the values that it does not reject. Arrays are (statistics, ...).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core.algebra import divide
from jaxreg._core.roots import halved
from jaxreg._core.sorting import neighbours_at
from jaxreg._fitting.state import FitState
from jaxreg._resampling.bootstrap.residuals import FixedDesign
from jaxreg._resampling.draws import n_in_tail

_HALVINGS = 32


class WithErrors(NamedTuple):
    """Estimates T, with their standard errors."""

    value: Array
    stderr: Array


def limits(observed: WithErrors, replicates: WithErrors, kept: Array, alpha: Array) -> Array:
    """(statistics, 2)"""
    t = jnp.abs(replicates.value - observed.value[:, None]) / replicates.stderr
    n_kept = kept.sum(-1, dtype=jnp.int32)
    critical, _ = neighbours_at(t, kept, (n_kept - n_in_tail(alpha, n_kept))[:, None])
    return (
        observed.value[:, None] + jnp.array([-1, 1], t.dtype) * critical * observed.stderr[:, None]
    )


class NullRatios(NamedTuple):
    """A resample's t ratio, if the null value is d standard errors below the estimate.

    It is (a + b d) / sqrt(u + v d + w d^2), since the resampled y is linear in d.
    """

    a: Array
    b: Array
    u: Array
    v: Array
    w: Array

    def exceeds(self, d: Array) -> Array:
        """Whether it is as far from 0 as the data's own t ratio, which is d."""
        return (self.a + self.b * d) ** 2 >= d**2 * (self.u + d * (self.v + d * self.w))


def under_nulls(
    design: FixedDesign,
    coin_flips: Callable[[Array], Array],
    estimates: Callable[[FitState], WithErrors],
    observed: WithErrors,
) -> Callable[[Array], NullRatios]:
    """The function from a resample's number to its t ratios. Three fits give each."""
    influences = jax.jacrev(lambda y: estimates(design.fit(y)).value)(design.y)
    nulls = jax.vmap(design.under_null)(jnp.where(jnp.isfinite(influences), influences, 0))
    steps = jnp.array([-1, 0, 1], influences.dtype)

    def for_statistic(sign: Array, which: Array, null: tuple[Array, Array, Array]) -> NullRatios:
        (shift, residual, per_unit), unit = null, observed.stderr[which]

        def refit(d: Array) -> tuple[Array, Array]:
            y = design.fitted - d * unit * shift + sign * (residual + d * unit * per_unit)
            value, stderr = estimates(design.fit(y))
            return (value[which] - observed.value[which]) / unit + d, (stderr[which] / unit) ** 2

        (low, level, high), (below, u, above) = jax.vmap(refit)(steps)
        return NullRatios(level, (high - low) / 2, u, (above - below) / 2, (above + below) / 2 - u)

    def resampled(resample: Array) -> NullRatios:
        sign = jnp.where(coin_flips(resample), 1, -1).astype(influences.dtype)
        return jax.vmap(for_statistic, (None, 0, 0))(sign, jnp.arange(len(influences)), nulls)

    return resampled


def inverted(observed: WithErrors, ratios: NullRatios, kept: Array, alpha: Array) -> Array:
    """The wild scheme's limits, (statistics, 2). They are infinite if nothing is rejected."""
    needed = n_in_tail(alpha, kept.sum(-1, dtype=jnp.int32))

    def distance(share: Array) -> Array:
        return jnp.where(share < 1, 2 * divide(share, 1 - share), jnp.inf)

    def is_inside(side: Array, share: Array) -> Array:
        is_beyond = ratios.exceeds(-side * distance(share)[:, None]) & kept
        is_estimate = share == 0  # It is inside even if no resample could be fitted.
        return (is_beyond.sum(-1, dtype=jnp.int32) >= needed) | is_estimate

    def limit(side: Array) -> Array:
        start = jnp.zeros_like(observed.value)
        n_halvings = min(_HALVINGS, jnp.finfo(start.dtype).nmant)
        _, outside = halved(is_inside, side, start, start + 1, n_halvings)
        return observed.value + side * distance(outside) * observed.stderr

    return jax.vmap(limit, out_axes=-1)(jnp.array([-1, 1], observed.value.dtype))
