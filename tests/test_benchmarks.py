"""The benchmarks take too long to run here, but their modules must at least fit together."""

import importlib
import os
import pkgutil
import subprocess
import sys
import time

import pytest

import benchmarks
from benchmarks.on_device import __main__ as command


def test_every_benchmark_imports():
    names = [module.name for module in pkgutil.walk_packages(benchmarks.__path__, "benchmarks.")]
    assert "benchmarks.peers.general" in names
    for name in names:
        if not name.endswith("__main__"):
            importlib.import_module(name)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_the_benchmarks_run_on_a_simulated_accelerator_and_name_it(platform):
    code = """
from benchmarks import cases, device, harness, pages
harness._WARMING_SECONDS = 0
device.prepare()
assert cases.compare(200, 40, (None,) * 3)["time"] > 0
pages.write("performance.md", pages.machine())
"""
    ended = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"SIMULATE": platform}, capture_output=True
    )
    assert f"`simulated {platform}`" in ended.stdout.decode(), ended.stderr.decode()
    assert (b"in float32" in ended.stdout) == (platform == "tpu")


def on_device(*flags, **settings):
    arguments = [sys.executable, "-m", "benchmarks.on_device", "--quick", *flags]
    return subprocess.run(arguments, env=os.environ | settings, capture_output=True, text=True)


@pytest.mark.slow
def test_a_device_is_timed_beside_the_cpu_and_a_peer(tmp_path):
    ended = on_device("--only", "bootstrap", "--output", tmp_path / "rows.md", SIMULATE="gpu")
    assert ended.returncode == 0, ended.stderr
    assert ended.stdout == (tmp_path / "rows.md").read_text()
    assert "simulated gpu" in ended.stdout
    [row] = [line for line in ended.stdout.splitlines() if "`bootstrap`" in line]
    assert all(cell.strip() for cell in row.strip("|").split("|"))


def test_a_failed_case_or_a_missing_peer_does_not_stop_the_rest(monkeypatch, capsys):
    def run_job(job, *arguments, deadline, settings=None):
        if job == "machine":
            return {"platform": "gpu", "is_float32": False, "text": "A card."}
        if job == "peer":
            return {"missing": "no CuPy"}
        if job == "papers" or arguments[0] == "logistic":
            raise command.Failure("it broke")
        value = 2.0 if settings and arguments[0] == "screen" else 1.0
        return {"error": 0.0, "first": 1, "repeated": 1, "bytes": 0, "values": {"p": [value]}}

    monkeypatch.setattr(command, "run_job", run_job)
    monkeypatch.setattr(command.device, "free_openblas", lambda: None)
    monkeypatch.setattr(sys, "argv", ["on_device"])
    assert command.main() == 1
    printed = capsys.readouterr().out
    assert (printed.count("FAILED: it broke"), printed.count("FAILED: its p differs")) == (4, 1)
    assert printed.count("no CuPy") == 3
    assert "Potthoff's full matrices" in printed


def test_a_job_is_stopped_at_its_deadline():
    with pytest.raises(command.Failure, match="ran out of time"):
        command.run_job("papers", deadline=time.monotonic() + 0.1)
