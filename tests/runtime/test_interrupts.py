"""A Ctrl-C that lands where Python discards exceptions still stops long work."""

import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg._resampling import rounds
from jaxreg._runtime import notices
from tests.helpers import two_groups
from tests.trials import trial


def raise_in_a_collection(error=KeyboardInterrupt):
    """As a signal's handler does if it runs in the callback that JAX gives the collector."""

    def callback(phase, details):
        if phase == "stop":
            raise error

    gc.callbacks.append(callback)
    try:
        gc.collect(0)
    finally:
        gc.callbacks.remove(callback)


@pytest.fixture
def discarded(monkeypatch):
    """What reaches the user's own hook."""
    kinds = []
    monkeypatch.setattr(sys, "unraisablehook", lambda found: kinds.append(found.exc_type))
    return kinds


def test_while_tracing_it_stops_before_the_compiler(compilations):
    def interrupted(values):
        raise_in_a_collection()
        return values + 1

    with pytest.raises(KeyboardInterrupt):
        jaxreg.map_chunks(interrupted, np.zeros(8), devices=jax.devices()[:1])
    assert compilations == []


def level(fit):
    return fit.intercept[0]


@pytest.mark.slow
@pytest.mark.parametrize("progress", [False, True])
def test_a_resampling_stops_in_the_round_that_had_it(progress, monkeypatch):
    counts, update = [], notices.Bar.update

    def interrupted(bar, count):
        counts.append(count)
        raise_in_a_collection()
        update(bar, count)

    monkeypatch.setattr(rounds, "_ROUND_NANOSECONDS", 1)
    monkeypatch.setattr(notices.Bar, "update", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jaxreg.bootstrap(jax.random.key(0), level, *two_groups(0, (40,)), progress=progress)
    assert len(counts) == 1


@pytest.mark.parametrize("at", [0, 2])
def test_a_stream_is_read_no_further(at):
    read, table = [], trial()

    def tables():
        for position in range(50):
            read.append(position)
            if position == at:
                raise_in_a_collection()
            yield table

    with pytest.raises(KeyboardInterrupt):
        jaxreg.analyze(tables(), y="sbp", x="sbp0", group="arm", covariance="pooled")
    assert read[-1] == at


def test_it_is_raised_once_and_the_users_hook_is_theirs_again(discarded):
    hook = sys.unraisablehook
    with pytest.raises(KeyboardInterrupt), notices.keeping_interrupts():
        raise_in_a_collection(ZeroDivisionError)
        raise_in_a_collection()
    assert (sys.unraisablehook, discarded) == (hook, [ZeroDivisionError])
    with notices.keeping_interrupts():
        notices.raise_if_interrupted()


def test_another_threads_work_does_not_take_it():
    with (
        pytest.raises(KeyboardInterrupt),
        notices.keeping_interrupts(),
        ThreadPoolExecutor(1) as pool,
    ):
        raise_in_a_collection()
        in_the_thread = pool.submit(notices.raise_if_interrupted).exception()
    assert in_the_thread is None
