"""Settings shared by the tests and the docstring examples."""

import gc
import importlib.util
import os
import sys
from collections.abc import Generator, Iterator
from typing import Any

import jax
import pytest

import jaxreg
from benchmarks import device
from jaxreg import _cli
from jaxreg._core import platforms
from jaxreg._runtime import traces
from jaxreg._runtime.evaluator.primitives import UnsupportedError
from jaxreg._runtime.evaluator.translation import translate

os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_enable_x64", True)
# Simulated devices for the sharding tests. An accelerator stays the default if there is one.
jax.config.update("jax_num_cpu_devices", 4)
device.stand_in()
# A full collection searches the hundreds of traces that earlier tests left cached, for seconds.
gc.set_threshold(*gc.get_threshold()[:2], 500)

MAY_BE_MISSING = {
    *_cli.EXTRAS.keys() - {"matplotlib"},
    *("anndata", "chex", "dask", "duckdb", "hypothesis", "mpmath", "nilearn", "pyfixest"),
    *("pyspark", "sphinx", "xarray", "xlsxwriter", "xlwt"),
}
"""A machine with an accelerator may have no way to install these. Tests that need one skip."""


def _missing_package(error: BaseException | None) -> str | None:
    """The package whose absence caused this error, if it may be missing."""
    while error is not None:
        if isinstance(error, ModuleNotFoundError):
            package = (error.name or "").partition(".")[0]
            if package in MAY_BE_MISSING:
                return package
        error = error.__cause__
    return None


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(
    collector: pytest.Collector,
) -> Generator[None, pytest.CollectReport, pytest.CollectReport]:
    report = yield
    if report.failed and (package := _missing_package(report.call.excinfo.value)):
        report.outcome = "skipped"
        report.longrepr = str(collector.path), 0, f"Skipped: needs {package}"
        # pytest keeps the half-imported module, and other modules' imports of it would mislead.
        parts = collector.path.relative_to(collector.config.rootpath).with_suffix("").parts
        sys.modules.pop(".".join(parts), None)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call() -> Generator[None, None, None]:
    try:
        return (yield)
    except ModuleNotFoundError as error:
        if package := _missing_package(error):
            pytest.skip(f"needs {package}")
        raise


@pytest.fixture(autouse=True)
def the_command_raises_for_what_is_not_installed(monkeypatch: pytest.MonkeyPatch) -> None:
    """It would print advice and return 2, and its test would fail in place of skipping."""
    installed = {name: e for name, e in _cli.EXTRAS.items() if importlib.util.find_spec(name)}
    monkeypatch.setattr(_cli, "EXTRAS", installed)


@pytest.fixture(autouse=True)
def no_figure_stays_open() -> Iterator[None]:
    yield
    if (pyplot := sys.modules.get("matplotlib.pyplot")) is not None:
        pyplot.close("all")


@pytest.fixture(autouse=True)
def marked_tests_reach_the_accelerator(request: pytest.FixtureRequest) -> Iterator[None]:
    """Their data are small, and would otherwise stay with NumPy."""
    must_compile = request.node.get_closest_marker("device") and platforms.current().is_accelerator
    with jaxreg.engine("xla" if must_compile else "auto"):
        yield


@pytest.fixture(autouse=True)
def every_program_can_be_evaluated(monkeypatch: pytest.MonkeyPatch) -> None:
    """Users get XLA where the evaluator refuses a program. For one of jaxreg's own, that fails."""

    def translate_or_fail(jaxpr: Any) -> Any:
        try:
            return translate(jaxpr)
        except UnsupportedError as error:
            pytest.fail(f"The evaluator does not know {error}.")

    monkeypatch.setattr(traces, "translate", translate_or_fail)


@pytest.fixture
def compilations() -> Iterator[list[str]]:
    """A list that grows by one for each program that XLA compiles."""
    events: list[str] = []

    def note(event: str, seconds: float, **details: Any) -> None:
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield events
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture(params=["float64", "float32"])
def precision(request: pytest.FixtureRequest) -> object:
    """Run a test in double precision, and then in single."""
    with jaxreg.precision(request.param):
        yield request.param
