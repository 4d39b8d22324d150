"""The least-squares core beside the last release's, each in a new process, with results that agree.

All but the last case are the jitted test of equal slopes, for 20,480 outcomes of 200 rows. With
arguments it runs the cases whose names contain one of them, such as `tenfold` for larger sizes.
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
    print(" | ".join(HEADER))
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "release.zip"
        subprocess.run(["git", "archive", "-o", archive, COMMIT, "jaxreg"], cwd=ROOT, check=True)
        shutil.unpack_archive(archive, folder)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        for name in chosen(core.CASES, core.FURTHER, wanted):
            print(" | ".join(row(name, Path(folder))), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
