"""Ctrl-C ends the command, and a failed write is one line. Either way the old files stay."""

import os
import signal
import subprocess
import sys
import time

import pytest

from tests.helpers import DATA

pytest.importorskip("polars")
pytestmark = pytest.mark.skipif(os.name != "posix", reason="It needs signals and resource limits.")
ROLES = ["--y", "weight", "--x", "Time", "--group", "Diet"]


def started(folder, *flags, prelude=""):
    """A shell may have been told to ignore the signal, and a terminal's is not."""
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    code += f"from jaxreg._cli import main\n{prelude}\nprint(flush=True)\nraise SystemExit(main())"
    process = subprocess.Popen(
        [sys.executable, "-c", code, "compare", str(DATA / "chicks.csv"), *ROLES, *flags],
        cwd=folder,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": "", "PYTHONDONTWRITEBYTECODE": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    process.stdout.readline()
    return process


@pytest.mark.parametrize(
    "seconds", [0.05, 0.2, 0.4, 0.8, 1.5, pytest.param(12, marks=pytest.mark.slow)]
)
def test_an_interrupt_at_any_moment(seconds, tmp_path):
    (old := tmp_path / "out.csv").write_text("old")
    with started(tmp_path, "--bootstrap", "999999", "--output", "out.csv") as process:
        time.sleep(seconds)
        process.send_signal(signal.SIGINT)
        try:
            _, errors = process.communicate(timeout=20)
        finally:
            process.kill()
    assert (process.returncode, errors) == (-signal.SIGINT, b"")
    assert (old.read_text(), os.listdir(tmp_path)) == ("old", ["out.csv"])


@pytest.mark.slow
def test_a_plot_that_cannot_be_written(tmp_path):
    for name in ("plot.pdf", "table.csv"):
        (tmp_path / name).write_text("old")
    limit = (
        "import matplotlib.pyplot, resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, "
        "4096))"
    )
    with started(tmp_path, "--plot", "plot.pdf", "--output", "table.csv", prelude=limit) as process:
        _, errors = process.communicate()
    assert (process.returncode, errors) == (2, b"jaxreg: error: plot.pdf: File too large.\n")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"] * 2
