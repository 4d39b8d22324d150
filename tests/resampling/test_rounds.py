"""A long resampling goes in rounds, which change no result."""

import contextlib
import signal
import subprocess
import sys
import threading
import time

import jax
import pytest

import jaxreg
from jaxreg._resampling import rounds
from tests.helpers import same, two_groups

KEY = jax.random.key(0)
X, Y, GROUP = two_groups(0, (3, 40))


def slopes(fit):
    return fit.slope


CALLS = {
    "bootstrap": lambda **more: jaxreg.bootstrap(KEY, slopes, X, Y, GROUP, **more),
    "band": lambda **more: jaxreg.bootstrap_band(KEY, X[0], Y[0], GROUP[0], [0.0, 1.0], **more),
    "permutation": lambda **more: jaxreg.westfall_young(KEY, X[0], Y, GROUP[0], **more),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_rounds_give_the_same_answer_and_show_a_bar(name, monkeypatch, capsys):
    whole = CALLS[name](n_resamples=199)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(rounds, "_ROUND_NANOSECONDS", 1)
    same(CALLS[name](n_resamples=199, progress=True), whole)
    assert "Resampling" in capsys.readouterr().err


LONG = """
import signal, jax, numpy as np, jaxreg
signal.signal(signal.SIGINT, signal.default_int_handler)
x, y = np.random.default_rng(0).normal(size=(2, 100_000))
try:
    jaxreg.{call}, x, y, np.arange(x.size) % 2, n_resamples=10**6, progress=True)
except KeyboardInterrupt:
    print(jax.numpy.ones(1).sum(), flush=True)
"""


@contextlib.contextmanager
def for_two_minutes_at_most(command):
    """The whole run takes hours, and reading from its pipes would wait for them."""
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        (deadline := threading.Timer(120, process.kill)).start()
        try:
            yield process
        finally:
            deadline.cancel()
            process.kill()


@pytest.mark.slow
@pytest.mark.parametrize("is_compiling", [True, False])
@pytest.mark.parametrize(
    "call",
    ["bootstrap(jax.random.key(0), lambda fit: fit.slope", "permutation_test(jax.random.key(0)"],
)
def test_ctrl_c_stops_it_and_leaves_jax_usable(call, is_compiling):
    command = [sys.executable, "-c", LONG.format(call=call)]
    with for_two_minutes_at_most(command) as process:
        seen = b""
        while (b"compiling" not in seen) if is_compiling else (seen.count(b"Resampling") < 5):
            seen += (more := process.stderr.read1())
            assert more, seen
        process.send_signal(signal.SIGINT)
        start = time.monotonic()
        assert process.stdout.readline() == b"1.0\n", process.stderr.read(2000)
        # The margin is for a busy machine.
        assert time.monotonic() - start < 10
        assert process.wait() == 0
