"""The settings of an inference: its level, its points of x, its pairs and its family.

`infer` checks them, and runs a statistic on every dataset.
"""

import itertools
from collections.abc import Callable, Sequence, Sized
from typing import Any, TypeVar, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array
from typing_extensions import TypeAliasType

from jaxreg._core import checks
from jaxreg._core.batching import Operand, Operands, operand
from jaxreg._core.choices import Alternative, Simultaneous, WhichPairs
from jaxreg._core.dates import refuse_other_times
from jaxreg._core.precision import in_float64_if_given, in_type
from jaxreg._core.result import Result, static
from jaxreg._core.types import AnyArray, ArrayLike, PyTree
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.estimates.gap import Codes
from jaxreg._fitting.fitted_model import FittedModel, model_from
from jaxreg._fitting.model import Model
from jaxreg._fitting.state import Fit, FitState, run_on_state, state_of
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import is_on_host
from jaxreg._runtime.padding import padded_with_nan

T = TypeVar("T")
Pairs = TypeAliasType("Pairs", WhichPairs | Sequence[tuple[int, int]] | None)
Within = TypeAliasType("Within", tuple[ArrayLike, ArrayLike] | None)
PAIRWISE = ("tukey", "dunnett")


class Request(Result):
    """Those settings. Numbers are traced, so a new alpha, point or range does not recompile."""

    alpha: PyTree = 0.05
    """A number; in a completed request, an array of the model's float type."""
    points: PyTree = None
    """As the user gave them; once completed, (r,), or (points, r) if `is_grid`."""
    within: PyTree = None
    """(low, high), each for every dataset; once completed, an array (2,)."""
    focal: PyTree = None
    """The values of a focal variable at which its lines are wanted."""
    pairs: Codes = static(default=None)
    over_x: bool = static(default=False)
    over_pairs: bool = static(default=False)
    method: str | None = static(default=None)
    """One of "tukey", "dunnett" or "bonferroni", in place of Scheffe's bound over the pairs."""
    n_outcomes: int = static(default=1)
    is_grid: bool = static(default=False)
    max_df: int | None = static(default=None)
    """See `Scheffe.max_df`."""
    alternative: Alternative = static(default="two-sided")

    @property
    def direction(self) -> int:
        """The sign of an effect under a one-sided alternative, and otherwise 0."""
        return {"less": -1, "two-sided": 0, "greater": 1}[self.alternative]

    @property
    def two_sided(self) -> "Request":
        return self._replace(alternative="two-sided")

    @property
    def one_at_a_time(self) -> "Request":
        """Without its family of simultaneous statements."""
        return self._replace(within=None, over_x=False, over_pairs=False, method=None, n_outcomes=1)

    def operands(self, spec: Spec) -> Operands:
        """The part that all datasets share, then the points and the range, which may differ."""
        low, high = self.within or (None, None)
        point_axes = min(self.is_grid + spec.has_point_axis, getattr(self.points, "ndim", 0))
        varies = self.points is not None or self.within is not None
        return {
            "request": Operand(self._replace(points=None, within=None) if varies else self, ()),
            "grid" if self.is_grid else "at": operand(self.points, point_axes),
            "within[0]": operand(low),
            "within[1]": operand(high),
        }

    def completed(
        self, model: Model, points: Array | None, low: Array | None, high: Array | None
    ) -> "Request":
        """From one dataset's `operands`, in its float type and with an axis of covariates."""
        dtype = model.dtype
        if low is None and self.over_x and model.curve is not None:
            low, high = model.curve_range
        return self._replace(
            alpha=jnp.asarray(self.alpha, dtype),
            points=None if points is None else model.spec.inward(points.astype(dtype)),
            within=None if low is None else jnp.array([low, high], dtype),
        )

    def padded(self, spec: Spec) -> "Request":
        """With the grid filled out with NaN to one of a few lengths."""
        axis = self.points.ndim - 1 - spec.has_point_axis
        return self._replace(points=padded_with_nan(self.points, axis))


def checked_pairs(pairs: Pairs, n_groups: int) -> Codes:
    if pairs is None and n_groups == 2:
        return None
    if pairs is None or isinstance(pairs, str):
        every = tuple(itertools.combinations(range(n_groups), 2))
        choice = checks.option("pairs", "all" if pairs is None else pairs, get_args(WhichPairs))
        return every if choice == "all" else every[: n_groups - 1]
    codes = np.asarray(pairs)
    if not (
        codes.ndim == 2
        and codes.shape[0] > 0
        and codes.shape[1] == 2
        and codes.dtype.kind in "iu"
        and ((codes >= 0) & (codes < n_groups)).all()
        and (codes[:, 0] != codes[:, 1]).all()
    ):
        raise ValueError(
            'pairs must be "all", "reference" or a list such as [(0, 1)] of two different codes '
            f"below {n_groups}; got {pairs!r}."
        )
    return tuple((a, b) for a, b in codes.tolist())


def _against_reference(pairs: Pairs, n_groups: int) -> Pairs:
    if pairs is None:
        return None if n_groups == 2 else "reference"
    if checked_pairs(pairs, n_groups) != checked_pairs("reference", n_groups):
        raise ValueError(
            'simultaneous="dunnett" compares each group with the reference, so it needs '
            f'pairs="reference"; got {pairs!r}. For all pairs, use "tukey".'
        )
    return pairs


def _checked_within(within: Within, spec: Spec) -> Within:
    if not spec.has_one_x:
        raise ValueError(f"within needs one covariate, and this fit has {spec.n_covariates}.")
    if isinstance(within, str) or not isinstance(within, Sized) or len(within) != 2:
        raise ValueError(f"within must be (low, high), got {within!r}.")
    low, high = (checks.array("within", end) for end in within)
    if (
        low.ndim == high.ndim == 0
        and not checks.is_traced(low, high)
        and not float(low) <= float(high)
    ):
        message = f"within must be (low, high) with low <= high, got {within!r}."
        if np.isnan([low, high]).any():
            message += " A fit from summaries has no observed range."
        raise ValueError(message)
    if spec.is_curve and not checks.is_traced(low, high):
        if not (np.isfinite(low).all() and np.isfinite(high).all()):
            raise ValueError(f"A curve's band needs a finite range, got within={within!r}.")
        if spec.curve == "log" and (low <= 0).any():
            raise ValueError(f"A line in log x needs a range above 0, got within={within!r}.")
    return low, high


def _checked_points(name: str, value: ArrayLike, spec: Spec, is_grid: bool) -> AnyArray:
    points = checks.array(name, value)
    if points.ndim == 0 and not is_grid:
        return points
    if points.ndim < is_grid + spec.has_point_axis or (
        spec.has_point_axis and points.shape[-1] != spec.n_covariates
    ):
        wanted = "..., points" if is_grid else "..."
        if spec.has_point_axis:
            wanted += f", {spec.n_covariates}"
        raise ValueError(f"{name} must have shape ({wanted}), got {points.shape}.")
    return points


def checked_alternative(alternative: Alternative, alpha: float) -> Alternative:
    if checks.option("alternative", alternative, get_args(Alternative)) != "two-sided":
        checked_one_sided_level(alpha)
    return alternative


def checked_one_sided_level(alpha: float) -> None:
    if not checks.is_traced(alpha) and alpha >= 0.5:
        raise ValueError(f"A one-sided test needs alpha below 0.5, such as 0.05; got {alpha}.")


def checked_request(
    spec: Spec,
    *,
    alpha: float = 0.05,
    pairs: Pairs = None,
    simultaneous: bool | str = False,
    n_outcomes: int = 1,
    within: Within = None,
    alternative: Alternative = "two-sided",
    **points: ArrayLike,
) -> Request:
    """`points` is `at`, one point for each dataset, or a list of them under any other name."""
    spec = spec.compared
    family = checks.option("simultaneous", simultaneous, get_args(Simultaneous))
    if family in PAIRWISE and within is not None:
        raise ValueError(
            f"simultaneous={family!r} holds at one x, and within is for all x in a range. Leave "
            "one of them out, or use simultaneous=True."
        )
    if family == "dunnett":
        pairs = _against_reference(pairs, spec.n_groups)
    for name, value in (points | {"within": within}).items():
        refuse_other_times(name, value, spec.times)
    is_grid = bool(points) and "at" not in points
    checked = [_checked_points(name, value, spec, is_grid) for name, value in points.items()]
    return Request(
        checks.probability("alpha", alpha),
        checked[0] if checked else None,
        None if within is None else _checked_within(within, spec),
        pairs=checked_pairs(pairs, spec.n_groups),
        over_x=family in (True, "x") or within is not None,
        over_pairs=family in (True, "pairs", *PAIRWISE),
        method=str(family) if family in PAIRWISE else None,
        n_outcomes=checks.count("n_outcomes", n_outcomes),
        is_grid=is_grid,
        alternative=checked_alternative(alternative, alpha),
    )


Statistic = Callable[[FittedModel, Request], T]
"""A function of one dataset. Most need no more of it than any `Model` has."""


@in_float64_if_given
def infer(statistic: Statistic[T], fit: Fit, **arguments: Any) -> T:
    """Check a user's fit and the arguments of `checked_request`, and run on every dataset."""
    state = state_of(fit)
    request = in_type(
        checked_request(state.spec, **arguments), checks.float_type(state.moments.mean)
    )
    if request.is_grid and is_on_host((state, request)):
        request = request.padded(state.spec)
    return run_on_state(from_operands(statistic), state, **request.operands(state.spec))


def from_operands(statistic: Statistic[T]) -> Callable[..., T]:
    """As the engine calls it: on one dataset's `FitState` and its part of `Request.operands`."""
    return bind(_solve_and_apply, statistic)


def _solve_and_apply(
    statistic: Statistic[T], state: FitState, request: Request, *varying: Array | None
) -> T:
    model = model_from(state)
    return statistic(model, request.completed(model, *varying))
