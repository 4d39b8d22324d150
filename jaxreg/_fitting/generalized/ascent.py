"""Newton's method for a log-likelihood that is no sum over rows: b becomes b + I^-1 s.

A step is halved until the log-likelihood rises.
"""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._core import loops
from jaxreg._fitting.generalized.newton import MOST_STEPS

T = TypeVar("T")


class Ascent(NamedTuple, Generic[T]):
    """The log-likelihood at some estimates, and Newton's step from there."""

    estimates: Array
    loglik: Array
    step: Array
    length: Array
    """The step's squared length in standard errors, s'I^-1 s."""
    kept: T
    """Whatever the next evaluation starts from."""

    @staticmethod
    def start(estimates: Array, kept: T) -> "Ascent[T]":
        endless = jnp.full((), jnp.inf, estimates.dtype)
        return Ascent(estimates, -endless, jnp.zeros_like(estimates), endless, kept)

    @property
    def end(self) -> Array:
        """The last step is taken unchecked, and doubles the digits."""
        return self.estimates + self.step


def converged_length(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** 0.5 / 16


def climbed(
    evaluate: Callable[[Array, T], Ascent[T]],
    start: Ascent[T],
    tolerance: Array | float,
    slack: Array,
    is_wanted: Array,
) -> tuple[Ascent[T], Array]:
    """The last point, and whether its step is within the tolerance.

    A fall of the log-likelihood within `slack` is error in computing it. A dataset that is not
    wanted takes no step, so that it does not hold up the others.
    """

    def advance(state: tuple[Array, Ascent[T]]) -> tuple[Array, Ascent[T]]:
        count, best = state
        trial = evaluate(best.end, best.kept)
        has_risen = (trial.loglik >= best.loglik - slack) & jnp.isfinite(trial.length)
        halved = best._replace(step=best.step / 2)
        return count + 1, jax.tree.map(partial(jnp.where, has_risen), trial, halved)

    def goes_on(state: tuple[Array, Ascent[T]]) -> Array:
        return is_wanted & (state[1].length > tolerance) & (state[0] < MOST_STEPS)

    _, last = loops.while_loop(goes_on, advance, (jnp.int32(0), start))
    return last, last.length <= tolerance
