"""Why a dataset has, or lacks, a result."""

from enum import IntEnum
from typing import Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

Statuses = TypeVar("Statuses", Array, np.ndarray)


class Code(IntEnum):
    """An enumeration that can be looked up with a scalar array, as results hold them."""

    @classmethod
    def _missing_(cls, value: object) -> Self | None:
        return cls(int(value)) if isinstance(value, Array) and value.ndim == 0 else None


class Status(Code):
    """The outcome for one dataset. Results hold these codes in integer arrays.

    >>> from jaxreg import Status
    >>> Status(2).name, Status(2).message
    ('CONSTANT_COVARIATE', 'x does not vary within a group, so its slope cannot be estimated')
    """

    OK = 0
    TOO_FEW_ROWS = 1
    CONSTANT_COVARIATE = 2
    COLLINEAR = 3
    PERFECT_FIT = 4
    NON_FINITE = 5
    INVALID_INPUT = 6
    NO_OVERLAP = 7
    LOW_PRECISION = 8
    LOST_RESAMPLES = 9
    TOO_FEW_CLUSTERS = 10
    SLOPES_ONLY = 11
    TOO_FEW_VALUES = 12
    BAD_KNOTS = 13
    SHORT_RANGE = 14
    NOT_POSITIVE = 15
    SEPARATION = 16
    CONSTANT_OUTCOME = 17
    NOT_CONVERGED = 18
    OUT_OF_RANGE = 19
    CONSTANT_IN_CLUSTERS = 20
    LONE_ROW = 21

    @property
    def message(self) -> str:
        """What happened, in words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "the result is valid",
    Status.TOO_FEW_ROWS: "a group is missing, or has too few rows to estimate its line and errors",
    Status.CONSTANT_COVARIATE: "x does not vary within a group, so its slope cannot be estimated",
    Status.COLLINEAR: "a variable is a combination of the others or of the groups; drop it",
    Status.PERFECT_FIT: "the points lie on the lines, which leaves no error to test against",
    Status.NON_FINITE: "a value is infinite or too large to square; remove or rescale it",
    Status.INVALID_INPUT: "a code is out of range, a weight is negative or a setting is impossible",
    Status.NO_OVERLAP: "the groups' ranges of x do not overlap",
    Status.LOW_PRECISION: "fewer than about three digits are right; centre the data or use float64",
    Status.LOST_RESAMPLES: "too many resamples could not be fitted, so do not trust the limits",
    Status.TOO_FEW_CLUSTERS: "there are too few clusters, in all or in a group, to estimate errors",
    Status.SLOPES_ONLY: "a control or factor tells the groups apart, so only their slopes compare",
    Status.TOO_FEW_VALUES: "a group has too few distinct values of x for this curve",
    Status.BAD_KNOTS: "the knots tie or lie outside the data; use fewer, or give their values",
    Status.SHORT_RANGE: "a group's x does not span the knots; use fewer, or give their values",
    Status.NOT_POSITIVE: "a value of x is zero or negative, so it has no log",
    Status.SEPARATION: "some rows' y is predicted perfectly, so the estimates would be infinite",
    Status.CONSTANT_OUTCOME: "y never varies, so there is nothing to explain",
    Status.NOT_CONVERGED: "the likelihood's maximum was not found; look for extreme values",
    Status.OUT_OF_RANGE: "a value of y, trials or exposure is impossible in this family",
    Status.CONSTANT_IN_CLUSTERS: "x never varies within a cluster, so it can have no random slope",
    Status.LONE_ROW: "the estimate rests on a row that is fitted exactly, so its error is unknown",
}


def first_status(*cases: tuple[ArrayLike, ArrayLike]) -> Array:
    """The status of the first (condition, status) pair that holds, else OK."""
    status = jnp.zeros((), jnp.int8)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.asarray(code, jnp.int8), status)
    return status


def has_numbers(status: Statuses) -> Statuses:
    """Whether a result with this status keeps its numbers. Two codes are only warnings."""
    is_warning = (status == Status.LOW_PRECISION.value) | (status == Status.LOST_RESAMPLES.value)
    return (status == Status.OK.value) | is_warning


def has_estimate(status: Statuses) -> Statuses:
    """Whether a result with this status keeps its estimate, though perhaps not its error."""
    return has_numbers(status) | (status == Status.LONE_ROW.value)


def worst(first: Array, second: Array) -> Array:
    """The status of a result that needs both: a failure, else a warning, else OK."""
    is_milder = jnp.where(has_numbers(second), has_numbers(first), has_estimate(first))
    return jnp.where(is_milder & (second != Status.OK.value), second, first).astype(jnp.int8)


def blank(status: Array, value: ArrayLike) -> Array:
    """`value`, or NaN where the status says that it is undefined."""
    return jnp.where(has_numbers(status), value, jnp.nan)
