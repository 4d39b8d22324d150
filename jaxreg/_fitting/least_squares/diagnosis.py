"""Collinearity diagnostics: which covariates are at fault in a dataset that could not be fitted."""

from typing import NamedTuple

from jax import Array

from jaxreg._core.algebra import diagonal, invert
from jaxreg._fitting.moments.moments import Moments, tolerances_of, variables


class Faults(NamedTuple):
    """Flags for each group's covariates, (g, r), that leave X'WX singular."""

    is_constant: Array
    is_collinear: Array
    """A combination of the covariates before it."""


def faults_of(moments: Moments) -> Faults:
    x = variables(moments, slice(-1))
    tolerance = tolerances_of(x).singular
    return Faults(diagonal(x.cross) <= tolerance**2, ~invert(x.cross, tolerance).is_kept)
