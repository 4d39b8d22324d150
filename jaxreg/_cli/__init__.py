"""The `jaxreg` command. Nothing heavy is imported until a command runs."""

import sys
from collections.abc import Sequence

from jaxreg._cli import interrupts

EXTRAS = {
    "click": "cli",
    "polars": "cli",
    "python_calamine": "cli",
    "openpyxl": "cli",
    "pyreadstat": "cli",
    "zstandard": "cli",
    "chardet": "cli",
    "matplotlib": "plot",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. A user's mistake is one line on standard error and the exit code 2."""
    if arguments is None:  # The process is the command's own.
        interrupts.make_fatal()
    try:
        from jaxreg._cli.commands import run

        return run(arguments)
    except ModuleNotFoundError as error:
        if error.name not in EXTRAS:
            raise
        message = (
            f'This needs {error.name}. To add it, run: pip install "jaxreg[{EXTRAS[error.name]}]"'
        )
    except OSError as error:
        message = f"{error.filename}: {error.strerror}." if error.filename else str(error)
    except ValueError as error:
        message = str(error)
    print("jaxreg: error:", *message.splitlines(), file=sys.stderr)
    return 2
