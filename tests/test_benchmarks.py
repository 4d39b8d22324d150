"""The benchmarks take too long to run here, but their modules must at least fit together."""

import importlib
import os
import pkgutil
import subprocess
import sys

import pytest

import benchmarks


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
