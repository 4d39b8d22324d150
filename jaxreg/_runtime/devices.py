"""Choosing a device and a precision."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import jax

from jaxreg._core import checks, platforms
from jaxreg._core.choices import Precision
from jaxreg._core.precision import PRECISIONS, precision
from jaxreg._core.settings import on_own_devices
from jaxreg._runtime.engine import engine
from jaxreg._runtime.notices import showing

DeviceLike: TypeAlias = "jax.Device | str | None"


class Backend(NamedTuple):
    device: jax.Device
    precision: Precision
    progress: bool | None = None
    """Whether to announce slow compilations. The default does so on a terminal."""
    is_named: bool = False
    """Whether the user chose the device. An accelerator then gets even the smallest work."""

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        must_compile = self.is_named and platforms.of_device(self.device).is_accelerator
        with (
            engine("xla") if must_compile else contextlib.nullcontext(),
            on_own_devices(),
            jax.default_device(self.device),
            precision(self.precision),
            showing(self.progress),
        ):
            yield

    def __reduce__(self) -> tuple[Callable[..., "Backend"], tuple[str, str, bool | None]]:
        """A device cannot be pickled, so it goes by its name."""
        index = jax.local_devices(backend=self.device.platform).index(self.device)
        return _named_backend, (f"{self.device.platform}:{index}", self.precision, self.progress)

    def for_statistics(self) -> "Backend":
        """Where to turn moments into statistics: that is little work, so always in float64."""
        device = self.device if has_float64(self.device) else find_device("cpu")
        return self._replace(device=device, precision="float64")


def _named_backend(name: str, precision: Precision, progress: bool | None) -> Backend:
    """A process that lacks the device finishes the work on its CPU."""
    try:
        return Backend(find_device(name), precision, progress)
    except ValueError:
        return Backend(find_device("cpu"), precision, progress)


def has_float64(device: jax.Device) -> bool:
    return platforms.of_device(device).has_float64


def find_device(device: DeviceLike) -> jax.Device:
    """A device from itself, a name such as "gpu" or "gpu:1", or None for JAX's choice."""
    if device is None:
        return platforms.default_device()
    if isinstance(device, jax.Device):
        return device
    if not isinstance(device, str):
        raise TypeError(f'device must be a name such as "gpu" or a jax.Device, got {device!r}.')
    platform, _, index = device.lower().partition(":")
    try:
        return jax.local_devices(backend=platform or "none")[int(index or 0)]
    except (RuntimeError, IndexError, ValueError):
        seen = ", ".join(f"{local.platform}:{i}" for i, local in enumerate(jax.local_devices()))
        extra = {"gpu": "cuda13", "cuda": "cuda13", "tpu": "tpu"}.get(platform)
        mend = f' To add support, run: pip install "jaxreg[{extra}]"' if extra else ""
        raise ValueError(f"There is no device {device!r} here; JAX sees {seen}.{mend}") from None


def choose_backend(wanted: DeviceLike, name: Precision | None) -> Backend:
    """float64 wherever the device has it, unless a precision is named."""
    device = find_device(wanted)
    if not has_float64(device):
        _require_cpu(platforms.of_device(device).name)
    if name is None:
        name = "float64" if has_float64(device) else "float32"
    if checks.option("precision", name, PRECISIONS) == "float64" and not has_float64(device):
        raise ValueError(
            f"The {platforms.of_device(device).name} device has no float64. Use "
            'precision="float32" or device="cpu".'
        )
    return Backend(device, name, is_named=wanted is not None)


def _require_cpu(platform: str) -> None:
    try:
        find_device("cpu")
    except ValueError:
        raise ValueError(
            f"The {platform} device has no float64, so the last steps run on the CPU, and JAX has "
            f"been told to leave that out. Set JAX_PLATFORMS={platform},cpu or unset it."
        ) from None
