"""Sums over those at risk at each event, with Efron's (1977) method for ties.

With the latest times first, a risk set is all the rows so far, so its sums are running sums. Of d
events at one time, the l-th is taken to come when a share l / d of each has left the risk set.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg._core import loops
from jaxreg._core.algebra import divide
from jaxreg._fitting.design.rows import Rows
from jaxreg._fitting.moments.grouping import at_codes


class Runs(NamedTuple):
    """For each row, the first and the last position of the equal rows around it."""

    first: Array
    last: Array

    @staticmethod
    def of(keys: list[Array]) -> "Runs":
        size = len(keys[0])
        position = jnp.arange(size, dtype=jnp.int32)
        differs = jnp.stack([key[1:] != key[:-1] for key in keys]).any(0)
        first = jnp.where(jnp.append(True, differs), position, 0)
        last = jnp.where(jnp.append(differs, True), position, size - 1)
        return Runs(lax.cummax(first), lax.cummin(last, reverse=True))


class Timeline(NamedTuple):
    """The rows by stratum and falling time. At one time, the censored come before the events.

    It does not depend on the covariates, so many of those share one sort.
    """

    order: Array
    ties: Runs
    strata: Runs | None

    @staticmethod
    def of(rows: Rows) -> "Timeline":
        assert rows.observed is not None
        time = lax.stop_gradient(rows.columns[-1])
        keys = [jnp.asarray(factor.codes) for factor in rows.absorbed]
        keys += [jnp.where(time > 0, -time, 0), (rows.observed > 0).astype(jnp.int32)]
        position = jnp.arange(len(time), dtype=jnp.int32)
        *keys, order = lax.sort((*keys, position), num_keys=len(keys))
        return Timeline(order, Runs.of(keys), Runs.of(keys[:-2]) if rows.absorbed else None)

    def running(self, values: Array, reverse: bool = False) -> Array:
        """Cumulative sums of (rows, k) values, which start again in each stratum."""
        if self.strata is None:
            return lax.cumsum(values, reverse=reverse)

        # Differences of one long sum would lose a small stratum's digits. So each row adds the
        # sum of the 1, 2, 4, ... rows before it.
        def with_more(sums: Array, distance: Array) -> tuple[Array, None]:
            others = jnp.arange(len(sums), dtype=jnp.int32) + (distance if reverse else -distance)
            return sums + self.in_stratum(sums, others), None

        distances = 2 ** np.arange(max((len(values) - 1).bit_length(), 1), dtype=np.int32)
        return loops.scan(with_more, values, distances)[0]

    def in_stratum(self, values: Array, positions: Array) -> Array:
        """For each row, the values at another position, or 0 if that is outside its stratum."""
        first, last = self.strata or (0, len(values) - 1)
        is_inside = (first <= positions) & (positions <= last)
        return jnp.where(is_inside[:, None], at_codes(values, positions), 0)

    def tie_sums(self, values: Array) -> Array:
        first = self.ties.first
        return at_codes(jax.ops.segment_sum(values, first, len(values)), first)


class RiskSets(NamedTuple):
    """One for each row that is an event, in the timeline's order."""

    timeline: Timeline
    gone: Array
    """The share l / d."""
    n_tied: Array
    """d."""
    weight: Array
    """The mean weight of the tied events, or 0 for a row that is no event."""

    @staticmethod
    def of(timeline: Timeline, event_weights: Array) -> "RiskSets":
        is_event = (event_weights > 0).astype(jnp.int32)
        (first, last), n_so_far = timeline.ties, lax.cumsum(is_event)
        n_before = n_so_far - is_event
        n_before_tie = at_codes(n_before, first)
        n_tied = (at_codes(n_so_far, last) - n_before_tie).astype(event_weights.dtype)
        gone = divide((n_before - n_before_tie).astype(n_tied.dtype), n_tied)
        weight = jnp.where(is_event > 0, divide(timeline.tie_sums(event_weights), n_tied), 0)
        return RiskSets(timeline, gone, n_tied, weight)

    def sums(self, values: Array) -> Array:
        """Of the rows' values, (rows, k), over each risk set."""
        (first, last), gone = self.timeline.ties, self.gone[:, None]
        running = self.timeline.running(values)
        with_tie = at_codes(running, last)
        return (1 - gone) * with_tie + gone * self.timeline.in_stratum(running, first - 1)

    def while_at_risk(self, values: Array) -> Array:
        """Of the risk sets' values, over those that each row is in: the transpose of `sums`."""
        (first, last), gone = self.timeline.ties, self.gone[:, None]
        both = jnp.concatenate([(1 - gone) * values, gone * values], 1)
        staying, leaving = jnp.split(self.timeline.running(both, reverse=True), 2, 1)
        return at_codes(staying, first) + self.timeline.in_stratum(leaving, last + 1)

    def tie_means(self, values: Array) -> Array:
        """Of the risk sets' values, over those at each event's time."""
        of_events = jnp.where(self.weight[:, None] > 0, values, 0)
        return divide(self.timeline.tie_sums(of_events), self.n_tied[:, None])
