"""The least-squares core beside the last release's, each in a new process, with results that agree.

`python -m benchmarks.core` rewrites its table in docs/performance.md. With arguments it runs the
cases whose names contain one of them, the further ones too, and just prints.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import pages
from benchmarks.harness import chosen, duration
from benchmarks.scripts import core

RELEASE, COMMIT = "0.4.0", "0d627cb"
ROOT = Path(__file__).parent.parent
HEADER = ["Case", "First call", f"Over {RELEASE}", "Repeated", f"Over {RELEASE}"]
HEADER += ["Peak memory", f"Over {RELEASE}"]


def measured(name: str, package: Path) -> dict[str, Any]:
    command = [sys.executable, "-P", core.__file__, name]
    return json.loads(
        subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(package)})
    )


def row(name: str, release: Path) -> list[str]:
    ours, theirs = measured(name, ROOT), measured(name, release)
    np.testing.assert_allclose(ours["result"], theirs["result"], rtol=1e-6, err_msg=name)
    shown = {"first": duration, "repeated": duration, "gigabytes": "{:.2f} GB".format}
    cells = [[text(ours[key]), f"{ours[key] / theirs[key]:.2f}x"] for key, text in shown.items()]
    return [name, *(cell for pair in cells for cell in pair)]


def main(wanted: list[str]) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "release.zip"
        subprocess.run(["git", "archive", "-o", archive, COMMIT, "jaxreg"], cwd=ROOT, check=True)
        shutil.unpack_archive(archive, folder)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        for name in chosen(core.CASES, core.FURTHER, wanted):
            rows.append(row(name, Path(folder)))
            print(" | ".join(rows[-1]), flush=True)
    if not wanted:
        pages.write(
            "performance.md", f"{pages.machine()}\n\n{pages.markdown(HEADER, rows)}", "core"
        )


if __name__ == "__main__":
    main(sys.argv[1:])
