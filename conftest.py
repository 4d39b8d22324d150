"""Settings shared by the tests and the docstring examples."""

import os
from unittest import mock

import jax
import pytest

os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_enable_x64", True)
# Simulated devices for the sharding tests. An accelerator stays the default if there is one.
jax.config.update("jax_num_cpu_devices", 4)


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--optimized", action="store_true", help="compile as users do, which is slower"
    )


def pytest_configure(config: pytest.Config) -> None:
    # Compiling is nearly all of the tests' time. Those that start a process compile as users do.
    if config.getoption("--optimized"):
        return
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11):
        flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false"
        with mock.patch.dict(os.environ, XLA_FLAGS=flags):
            jax.jit(abs)(1.0)  # XLA reads its flags once.


@pytest.fixture(params=["float64", "float32"])
def precision(request: pytest.FixtureRequest) -> object:
    """Run a test with 64-bit types on, then off."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param
