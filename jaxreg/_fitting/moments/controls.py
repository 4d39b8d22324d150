"""The controls' moments Z'WZ, X'WZ and Z'Wy, which a `Fit` keeps so that it can be merged.

They are held apart from those of x and y, since outcomes that share a design share the first two.
"""

from typing import NamedTuple

from jax import Array

from jaxreg._fitting.moments.moments import Moments, joined, variables


class Controls(NamedTuple):
    """Z'WZ with the means of Z, and X'WZ, for each group. They depend on the design alone."""

    moments: Moments
    with_x: Array
    """Each group's cross-products with the covariates, (..., g, r, c)."""


def all_moments(moments: Moments, controls: Controls, with_y: Array) -> Moments:
    """Of the covariates, the controls and the outcome, in that order."""
    design = joined(variables(moments, slice(-1)), controls.moments, controls.with_x)
    between = with_y.__array_namespace__().concat([moments.cross[..., :-1, -1], with_y], axis=-1)
    return joined(design, variables(moments, slice(-1, None)), between[..., None])


def controls_in(design: Moments, n_covariates: int) -> Controls:
    """From the moments of the covariates and the controls."""
    x, z = slice(n_covariates), slice(n_covariates, None)
    return Controls(variables(design, z), design.cross[..., x, z])
