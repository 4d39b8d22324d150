"""The statistics that `analyze` adds on request. Most need the rows again, not only their sums.

To add one, write a function from (`Study`, `Options`) to a list of `Finding`, and register it
below. `analyze` then takes its name as a keyword and the command as a flag, and the tables and the
report show what it finds. This module imports no JAX, so that `--help` stays quick.
"""

import pkgutil
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from jaxreg._study.finding import Finding
    from jaxreg._study.options import Options
    from jaxreg._study.study import Study


class Registration(NamedTuple):
    function: str
    """As "module:name"."""
    help: str
    takes_count: bool = False
    """Whether its value is a number, and not just on or off."""

    def load(self) -> "Callable[[Study, Options], list[Finding]]":
        return pkgutil.resolve_name(self.function)


OPTIONAL = {
    "linearity": Registration(f"{__name__}.linearity:curvature_test", "Test for curvature."),
    "tally": Registration(f"{__name__}.tally:tallies", "Count the observed points in the region."),
    "potthoff": Registration(
        f"{__name__}.potthoff:rank_tests", "Add Potthoff's tests for unequal variances."
    ),
    "potency": Registration(
        f"{__name__}.potency:relative_potencies", "Add the relative potency, and any ED50."
    ),
    "bootstrap": Registration(
        f"{__name__}.bootstrap:bootstrap_limits", "Add bootstrap intervals from N resamples.", True
    ),
}
