"""Figures, drawn with matplotlib. Each function takes `ax=` and returns what it drew on.

Where an analysis has several subgroups, outcomes or pairs, choose with `subgroup=` (a label, or a
tuple for several `by` columns), `outcome=` and `pair=(reference, other)`. Under `by_each` a
subgroup is its split and its level, as in `("sex", "Male")`, and the default is the whole table.
"""

try:
    import matplotlib  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'Plots need matplotlib. To add it, run: pip install "jaxreg[plot]"',
        name=error.name,
    ) from None

from jaxreg.plot._differences import difference, region
from jaxreg.plot._fits import lines, models, residuals
from jaxreg.plot._forest import forest
from jaxreg.plot._studies import bootstrap, power
from jaxreg.plot._volcano import volcano

__all__ = [
    "bootstrap",
    "difference",
    "forest",
    "lines",
    "models",
    "power",
    "region",
    "residuals",
    "volcano",
]
