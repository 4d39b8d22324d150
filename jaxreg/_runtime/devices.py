"""Choosing a device and a precision."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import jax

from jaxreg._core import checks
from jaxreg._core.precision import PRECISIONS, precision
from jaxreg._runtime.notices import showing

DeviceLike: TypeAlias = "jax.Device | str | None"
_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")


class Backend(NamedTuple):
    device: jax.Device
    precision: str
    progress: bool | None = None
    """Whether to announce slow compilations. The default does so on a terminal."""

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        with jax.default_device(self.device), precision(self.precision), showing(self.progress):
            yield

    def for_statistics(self) -> "Backend":
        """Where to turn moments into statistics: that is little work, so always in float64."""
        device = self.device if has_float64(self.device) else find_device("cpu")
        return self._replace(device=device, precision="float64")


def has_float64(device: jax.Device) -> bool:
    return device.platform.lower() in _WITH_FLOAT64


def find_device(device: DeviceLike) -> jax.Device:
    """A device from itself, a name such as "gpu" or "gpu:1", or None for JAX's choice."""
    device = jax.default_device.value if device is None else device
    if device is None:
        return jax.local_devices()[0]
    if isinstance(device, jax.Device):
        return device
    if not isinstance(device, str):
        raise TypeError(f'device must be a name such as "gpu" or a jax.Device, got {device!r}.')
    platform, _, index = device.lower().partition(":")
    try:
        return jax.local_devices(backend=platform or "none")[int(index or 0)]
    except (RuntimeError, IndexError, ValueError):
        seen = ", ".join(f"{local.platform}:{i}" for i, local in enumerate(jax.local_devices()))
        extra = {"gpu": "cuda", "cuda": "cuda", "tpu": "tpu"}.get(platform)
        mend = f' From the jaxreg checkout, pip install ".[{extra}]" adds support.' if extra else ""
        raise ValueError(f"There is no device {device!r} here; JAX sees {seen}.{mend}") from None


def choose_backend(wanted: DeviceLike, name: str | None) -> Backend:
    """float64 wherever the device has it, unless a precision is named."""
    device = find_device(wanted)
    if name is None:
        return Backend(device, "float64" if has_float64(device) else "float32")
    if checks.option("precision", name, PRECISIONS) == "float64" and not has_float64(device):
        raise ValueError(
            f'The {device.platform} device has no float64. Use precision="float32" or device="cpu".'
        )
    return Backend(device, name)
