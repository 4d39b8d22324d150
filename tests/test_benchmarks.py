"""The benchmarks take too long to run here, but their modules must at least fit together."""

import importlib
import pkgutil

import benchmarks


def test_every_benchmark_imports():
    names = [module.name for module in pkgutil.walk_packages(benchmarks.__path__, "benchmarks.")]
    assert "benchmarks.peers.general" in names
    for name in names:
        if not name.endswith("__main__"):
            importlib.import_module(name)
