"""Compare regression lines between groups, for one dataset or a million at once."""

import importlib.util
from typing import TYPE_CHECKING

__version__ = "0.5.0"

if TYPE_CHECKING:
    from jaxreg import datasets as datasets
    from jaxreg import distributions as distributions
    from jaxreg import plot as plot
    from jaxreg._api import *  # noqa: F403
else:
    # Names load on first use, so that `jaxreg --help` does not wait for JAX.
    def __getattr__(name: str) -> object:
        if name in ("datasets", "distributions", "plot"):
            return importlib.import_module(f"{__name__}.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = importlib.import_module(f"{__name__}._api")
            if name == "__all__" or name in api.__all__:
                return globals().setdefault(name, getattr(api, name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        """`help` and tab completion load every name here, so each must be able to load."""
        names = [*__getattr__("__all__"), "__version__", "datasets", "distributions"]
        if importlib.util.find_spec("matplotlib") is not None:
            names.append("plot")
        return names
