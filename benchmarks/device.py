"""The device that is measured, which is JAX's default, and the precision that it has.

With SIMULATE=gpu or SIMULATE=tpu in the environment, a CPU device stands in for it and gets its
programs. That shows that the benchmarks run. Its times mean nothing, and no page is written.
"""

import functools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

_SIMULATED_MEMORY = 4 * 10**9


def simulated() -> str | None:
    return os.environ.get("SIMULATE") or None


def stand_in() -> None:
    """Under SIMULATE, make the last CPU device the default, with that platform's programs."""
    import jax

    from jaxreg._core import platforms

    if platform := simulated():
        device = jax.devices("cpu")[-1]
        platforms.simulated[device] = platforms.Platform(platform, _SIMULATED_MEMORY)
        jax.config.update("jax_default_device", device)


def prepare() -> None:
    """Call this first in a process that measures jaxreg."""
    import jax

    from jaxreg._core import platforms

    if simulated():
        jax.config.update("jax_num_cpu_devices", 2)
    stand_in()
    jax.config.update("jax_enable_x64", platforms.current().has_float64)


@functools.cache
def _asked() -> tuple[str, bool]:
    """Another process asks JAX, since one that has started an accelerator keeps it to itself."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_name_and_x64).result()


def _name_and_x64() -> tuple[str, bool]:
    import jax

    prepare()
    return name(), jax.enable_x64.value


def name() -> str:
    """This starts the device."""
    import jax

    return f"simulated {simulated()}" if simulated() else jax.devices()[0].device_kind


def is_float32() -> bool:
    return not _asked()[1]


def description() -> str:
    return f"`{_asked()[0]}`" + ", in float32" * is_float32()


def assert_agree(
    found: Any, expected: Any, rtol: float, atol: float, name: str, *, in_float32: bool
) -> None:
    """Float32 keeps about three digits, and can move a result that is on a knife's edge."""
    if not in_float32:
        np.testing.assert_allclose(found, expected, rtol, atol, err_msg=name)
        return
    is_close = np.isclose(found, expected, max(rtol, 2e-3), max(atol, 1e-4), equal_nan=True)
    assert is_close.mean() >= 0.99, f"{name}: only {is_close.mean():.1%} agree"


def free_openblas() -> None:
    """Let the processes that start from here choose OpenBLAS's fastest kernels."""
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)
