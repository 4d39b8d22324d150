"""Settings shared by the tests and the docstring examples."""

import gc
import os
from collections.abc import Iterator
from typing import Any

import jax
import pytest

from jaxreg._runtime import traces
from jaxreg._runtime.evaluator.primitives import UnsupportedError
from jaxreg._runtime.evaluator.translation import translate

os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_enable_x64", True)
# Simulated devices for the sharding tests. An accelerator stays the default if there is one.
jax.config.update("jax_num_cpu_devices", 4)
# A full collection searches the hundreds of traces that earlier tests left cached, for seconds.
gc.set_threshold(*gc.get_threshold()[:2], 500)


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
    """Run a test with 64-bit types on, then off."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param
