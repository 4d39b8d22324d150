"""`screen`, and the checks of its arguments."""

import warnings
from typing import Literal

import jax
import numpy as np

from jaxreg._across.screening.course import Course
from jaxreg._across.screening.design import TESTS, SortedDesign, room_for_groups
from jaxreg._across.screening.ranking import LEVEL, Screen, ranked, rungs_for
from jaxreg._across.screening.tiles import Goal
from jaxreg._core import checks, platforms
from jaxreg._core.batching import operand
from jaxreg._core.choices import Hypothesis
from jaxreg._core.counts import Count
from jaxreg._core.precision import in_float64_if_given
from jaxreg._core.settings import is_tracing, on_own_devices
from jaxreg._core.text import option
from jaxreg._core.types import AnyArray, ArrayLike
from jaxreg._fitting.design.arguments import checked_data
from jaxreg._runtime import notices
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run
from jaxreg._runtime.padding import trimmed
from jaxreg._runtime.placement import Devices, Placement

MAX_TOP, MAX_VARIABLES, MAX_PAIRS = 10**6, 10**7, 10**12


@on_own_devices()
@in_float64_if_given
def screen(
    x: ArrayLike,
    y: ArrayLike | None,
    group: ArrayLike,
    *,
    top: int = 1000,
    test: Hypothesis = "equal_slopes",
    adjust: ArrayLike | None = None,
    best_per: Literal["x", "y"] | None = None,
    correction: Literal["holm", "bh"] = "holm",
    covariance: Literal["robust", "pooled", "separate"] = "robust",
    devices: Devices = None,
    progress: bool | None = None,
) -> Screen:
    """Compare two groups' lines for every x against every y, and keep the strongest pairs.

    Each pair's result is that of `fit` on it. A pair that `fit` could not test is skipped and
    counted: one with a constant or infinite variable, too few rows or a perfect fit. Among
    equal results the lower x comes first, and then the lower y.

    Args:
        x: The covariates, (m, rows). NaN leaves a row out of that variable's pairs. It may be
            a memory map larger than memory, such as genotypes in int8.
        y: The outcomes, (p, rows). With None, each x is the outcome of every other x.
        group: Codes 0 and 1, or booleans, (rows,). A negative code leaves the row out.
        top: How many pairs to keep, at most a million. Fewer come back if fewer were tested, except
            under `jit`, where the spare places hold the index -1 and NaN.
        test: "equal_slopes", "equal_lines" or "ancova".
        adjust: Controls, (rows, c), each with one slope for both groups.
        best_per: "x" or "y", to keep each such variable's best pair in place of the `top` ones. Its
            p-value is then adjusted over that variable's own tests.
        correction: "holm", or "bh" for the false discovery rate. That is exact for the discoveries
            at 0.05, and a warning says if `top` may be too few for them.
        covariance: "robust" keeps the pairs by Welch's test, and gives each the result of that or
            of `fit`'s default, whichever has the larger p-value. "separate" is Welch's alone.
            "pooled" is the quickest, but fills the list with false leads if variances differ.
        devices: Share the pairs among these devices.
        progress: Whether to show a bar. The default shows one on a terminal, for long runs.

    Returns:
        A `Screen`. x and y may each have ten million variables, and make 10^12 pairs.

    >>> import jaxreg, numpy as np
    >>> genes, group = np.random.default_rng(0).normal(size=(30, 40)), np.arange(40) % 2
    >>> genes[7] += np.where(group, 3, -3) * genes[2]
    >>> best = jaxreg.screen(genes, None, group, top=1)
    >>> print(best.x_index, best.y_index, best.n_tests)
    [2] [7] 870
    """
    top, test = checks.count("top", top, 1, MAX_TOP), checks.option("test", test, TESTS)
    checks.option("best_per", best_per, (None, "x", "y"))
    checks.option("covariance", covariance, ("robust", "separate", "pooled"))
    if checks.option("correction", correction, ("holm", "bh")) == "bh" and best_per:
        raise ValueError(
            f"{option('best_per')} adjusts over each variable's own tests, and "
            f"{option('correction', 'bh')} over all. For a false discovery rate over the "
            f"variables, leave it out, and apply that adjustment to the adjusted p-values."
        )
    data = checked_data(x, x if y is None else y, group, {"adjust": adjust})
    data = jax.tree.map(_on_every_device, data)
    n_pairs = _checked_pairs(data.x, data.y, data.group, data.adjust, y is None)
    placement, room = Placement.of(devices), room_for_groups(data.group)
    size = {None: min(top, n_pairs), "x": len(data.x), "y": len(data.y)}[best_per]
    goal = Goal(best_per, rungs_for(size, n_pairs) if correction == "bh" else ())
    shared = {"group": operand(data.group, 1), "adjust": operand(data.adjust, 2)}
    platform = platforms.of_device(devices[0]) if devices else platforms.holding(data)
    in_precision = jax.enable_x64(data.dtype == np.float64)
    with notices.showing(progress), platforms.tracing_for(platform), in_precision:
        design = run(bind(SortedDesign.of, room, data.dtype, covariance), **shared)
        course = Course(design, test, goal, size, placement)
        found = course.run(data.x, None if y is None else data.y, progress)
        result = ranked(*found, Count.known(n_pairs), goal, correction, size)
    if is_tracing():
        return result
    if correction == "bh" and not result.has_all_discoveries:
        warnings.warn(too_few_kept(top), stacklevel=2)
    return _without_spare_places(result)


def _on_every_device(values: AnyArray) -> AnyArray:
    """Every variable meets every other, so under `jit` none may stay explicitly sharded."""
    mesh = jax.typeof(values).sharding.mesh
    return jax.reshard(values, jax.NamedSharding(mesh, jax.P())) if mesh.explicit_axes else values


def _checked_pairs(
    x: AnyArray, y: AnyArray, group: AnyArray, adjust: AnyArray | None, with_itself: bool
) -> int:
    """The number of pairs, if the shapes are those of a screen."""
    for name, variables in (("x", x), ("y", y)):
        if variables.ndim != 2 or not variables.size:
            raise ValueError(
                f"{name} must have shape (variables, rows), got {variables.shape}. For one "
                f"variable, pass {name}[None]."
            )
    if group.ndim != 1 or (adjust is not None and adjust.ndim != 2):
        raise ValueError(
            "All the pairs share their rows, so group must have shape (rows,) and adjust (rows, c)."
        )
    n_pairs = len(x) * (len(y) - with_itself)
    if not n_pairs:
        raise ValueError("Without y, x needs two or more variables to pair.")
    if max(len(x), len(y)) > MAX_VARIABLES or n_pairs > MAX_PAIRS:
        raise ValueError(
            f"screen takes at most {MAX_VARIABLES:,} variables a side and {MAX_PAIRS:,} pairs, got "
            f"{len(x):,} x {len(y):,}. Screen them in parts."
        )
    return n_pairs


def too_few_kept(top: int) -> str:
    return (
        f"{option('top', top)} may be too few to hold every discovery at {LEVEL}, and the adjusted "
        "p-values are then upper bounds. Raise it."
    )


def _without_spare_places(result: Screen) -> Screen:
    pairs = {name: value for name, value in vars(result).items() if not name.startswith("_")}
    return result._replace(**trimmed(pairs, 0, int((np.asarray(result.x_index) >= 0).sum())))
