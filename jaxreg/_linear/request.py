"""A user's checked question about a `Fit`, and running it on every dataset."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import checks
from jaxreg._core.batching import Operand, operand
from jaxreg._core.result import Result, static
from jaxreg._linear.fit import checked_fit
from jaxreg._linear.model import Fit, Model, Sums, sums_of
from jaxreg._linear.rows import Spec
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import is_on_host, run
from jaxreg._runtime.padding import padded_with_nan

Pairs = str | Sequence[tuple[int, int]] | None
Within = tuple[Any, Any] | None


class Request(Result):
    """What is asked. Numbers are traced, so a new alpha, point or range does not recompile."""

    alpha: Any = 0.05
    points: Any = None
    within: Any = None
    pairs: tuple[tuple[int, int], ...] | None = static(default=None)
    over_x: bool = static(default=False)
    over_pairs: bool = static(default=False)
    n_outcomes: int = static(default=1)
    is_grid: bool = static(default=False)
    max_df: int | None = static(default=None)
    """See `Family.max_df`."""

    def operands(self, spec: Spec) -> dict[str, Operand]:
        """The part that all datasets share, then the points and the range, which may differ."""
        low, high = self.within or (None, None)
        point_axes = min(self.is_grid + spec.multiple, getattr(self.points, "ndim", 0))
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
        dtype = model.moments.mean.dtype
        return self._replace(
            alpha=jnp.asarray(self.alpha, dtype),
            points=None if points is None else model.spec.inward(points.astype(dtype)),
            within=None if low is None else jnp.array([low, high], dtype),
        )

    def padded(self, spec: Spec) -> "Request":
        """With the grid filled out with NaN to one of a few lengths."""
        axis = self.points.ndim - 1 - spec.multiple
        return self._replace(points=padded_with_nan(self.points, axis))


def checked_pairs(pairs: Pairs, n_groups: int) -> tuple[tuple[int, int], ...] | None:
    if pairs is None and n_groups == 2:
        return None
    if pairs is None or isinstance(pairs, str):
        every = tuple(itertools.combinations(range(n_groups), 2))
        choice = checks.option("pairs", "all" if pairs is None else pairs, ("all", "reference"))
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


def _checked_within(within: Any, spec: Spec) -> Any:
    if spec.n_covariates != 1:
        raise ValueError(f"within needs one covariate, and this fit has {spec.n_covariates}.")
    if isinstance(within, str) or not hasattr(within, "__len__") or len(within) != 2:
        raise ValueError(f"within must be (low, high), got {within!r}.")
    low, high = (checks.array("within", end) for end in within)
    if (
        low.ndim == high.ndim == 0
        and not checks.is_traced(low, high)
        and not float(low) <= float(high)
    ):
        raise ValueError(f"within must be (low, high) with low <= high, got {within!r}.")
    return low, high


def _checked_points(name: str, value: Any, spec: Spec, is_grid: bool) -> Any:
    points = checks.array(name, value)
    if points.ndim == 0 and not is_grid:
        return points
    if points.ndim < is_grid + spec.multiple or (
        spec.multiple and points.shape[-1] != spec.n_covariates
    ):
        wanted = ", ".join(
            ["..."] + ["points"] * is_grid + [str(spec.n_covariates)] * spec.multiple
        )
        raise ValueError(f"{name} must have shape ({wanted}), got {points.shape}.")
    return points


def checked_request(
    spec: Spec,
    *,
    alpha: Any = 0.05,
    pairs: Pairs = None,
    simultaneous: bool | str = False,
    n_outcomes: int = 1,
    within: Within = None,
    **points: Any,
) -> Request:
    """`points` is `at`, one point for each dataset, or a list of them under any other name."""
    family = checks.option("simultaneous", simultaneous, (False, True, "x", "pairs"))
    is_grid = bool(points) and "at" not in points
    checked = [_checked_points(name, value, spec, is_grid) for name, value in points.items()]
    return Request(
        checks.probability("alpha", alpha),
        checked[0] if checked else None,
        None if within is None else _checked_within(within, spec),
        checked_pairs(pairs, spec.n_groups),
        over_x=family in (True, "x") or within is not None,
        over_pairs=family in (True, "pairs"),
        n_outcomes=checks.count("n_outcomes", n_outcomes),
        is_grid=is_grid,
    )


def ask(function: Callable[[Model, Request], Any], fit: Fit, **arguments: Any) -> Any:
    """Check the arguments, and answer for every dataset."""
    sums = sums_of(checked_fit("fit", fit))
    request = checked_request(sums.spec, **arguments)
    if request.is_grid and is_on_host((sums, request)):
        request = request.padded(sums.spec)
    return run(bind(answer, function), fit=sums.operand(), **request.operands(sums.spec))


def answer(
    function: Callable[[Model, Request], Any], sums: Sums, request: Request, *varying: Array | None
) -> Any:
    """One dataset's answer, from its part of `Request.operands`."""
    model = sums.solved()
    return function(model, request.completed(model, *varying))
