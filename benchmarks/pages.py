"""Writing a measured table into its page of the docs."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path

from benchmarks import device

DOCS = Path(__file__).parent.parent / "docs"


def machine(*packages: str, device_name: str | None = None) -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", *packages))
    return (
        f"{found[1] if found else platform.machine()}, {os.cpu_count()} cores, JAX device "
        f"{device_name or device.description()}. Python {platform.python_version()}, {versions}."
    )


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def write(page: str, text: str, name: str = "measured") -> None:
    """Replace what stands between the page's two comments of this name."""
    if device.simulated():
        print(text)
        return
    path, mark = DOCS / page, f"<!-- {name} -->"
    before, _, after = path.read_text().split(mark)
    path.write_text(f"{before}{mark}\n{text}\n{mark}{after}")
