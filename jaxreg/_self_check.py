"""Checking an installation against the papers' numbers, on the user's own device."""

import dataclasses
import platform
from importlib import metadata

import jax
import numpy as np

from jaxreg import __version__, datasets, distributions
from jaxreg._core.precision import PRECISIONS
from jaxreg._core.types import AnyArray
from jaxreg._inference.compare import Comparison, compare
from jaxreg._inference.regions.results import Region
from jaxreg._potthoff.intercepts import potthoff_intercepts
from jaxreg._report.document import Heading, Table, as_text
from jaxreg._runtime.devices import Backend, DeviceLike, find_device, has_float64
from jaxreg._runtime.engine import engine

_TOLERANCES = {"float64": 1e-9, "float32": 1e-4}
# The papers' figures, carried to more digits with statsmodels, SciPy and Potthoff's definition.
_EXPECTED: dict[str, list[float]] = {
    "Rogosa 1980": [4.38019559337, 2.88535167213, 1.42622161444, 1.63438299402, 3.47849966004],
    "Alvord": [
        200.25,
        0.584700326636,
        81.9393939394,
        165.671733061,
        0.000730685186261,
        139.882301013,
    ],
    "Potthoff 1962": [
        9.0,
        0.0687908125758,
        0.0697650397083,
        -2.01368055556,
        -3.78461538462,
        1.3025,
    ],
    "t and F tails": [3.19350573686e-14, 0.0373541846355],
}


_ENGINES = "NumPy against XLA"


def _least_squares(name: str) -> Comparison[Region]:
    x, y, group = datasets.arrays(name)
    spare = (0, 56 - x.size)  # One length means one compilation on an accelerator too.
    rows = np.pad(x, spare), np.pad(y, spare), np.pad(group, spare, constant_values=-1)
    return compare(*rows, covariance="pooled")


def _engine_error() -> float:
    """The largest relative difference in any field of a comparison. NaN must match NaN."""
    results = []
    for name in ("numpy", "xla"):
        with engine(name):
            result = _least_squares("rogosa")
        # What rounding took from the means is itself rounding, and differs.
        result = result._replace(fit=result.fit._replace(_state=None))
        leaves = jax.tree.leaves(jax.device_get(result))
        results.append(np.concatenate([leaf.ravel() for leaf in leaves], dtype=float))
    evaluated, compiled = results
    differ = (evaluated != compiled) & ~(np.isnan(evaluated) & np.isnan(compiled))
    with np.errstate(all="ignore"):
        return float(np.abs(evaluated[differ] / compiled[differ] - 1).max(initial=0))


def _recomputed() -> dict[str, list[AnyArray]]:
    rogosa, (x, y, _) = _least_squares("rogosa"), datasets.arrays("potthoff")
    region = rogosa.simultaneous_region
    test = potthoff_intercepts(x[:5], y[:5], x[5:], y[5:], alpha=0.1)
    alvord = [_least_squares(name) for name in ("eqslo", "whiteside")]
    return {
        "Rogosa 1980": [
            rogosa.equal_slopes.statistic,
            rogosa.ancova.high,
            rogosa.average_distance.estimate,
            region.low,
            region.high,
        ],
        "Alvord": [
            value
            for comparison in alvord
            for value in (
                comparison.equal_lines.statistic,
                comparison.equal_slopes.pvalue,
                comparison.equal_intercepts.statistic,
            )
        ],
        "Potthoff 1962": [test.n_positive, test.q1, test.q2, test.estimate, test.low, test.high],
        "t and F tails": [distributions.t_sf(7.5, 1e6), distributions.f_sf(2.5, 7.0, 30.5)],
    }


@dataclasses.dataclass(frozen=True, repr=False)
class SelfCheck:
    """The result of `self_check`. Print it for a report.

    Attributes:
        device: The device that was checked.
        versions: Of Python and the packages.
        errors: For each precision that the device has, each source's largest relative error.
        passed: Whether every error is within bounds.
    """

    device: str
    versions: dict[str, str]
    errors: dict[str, dict[str, float]]

    @property
    def passed(self) -> bool:
        return all(
            error < _TOLERANCES[name]
            for name, by_source in self.errors.items()
            for error in by_source.values()
        )

    def __repr__(self) -> str:
        rows = [
            [source, *(f"{by_source[source]:.1e}" for by_source in self.errors.values())]
            for source in next(iter(self.errors.values()))
        ]
        limits = ["allowed", *(f"{_TOLERANCES[name]:.1e}" for name in self.errors)]
        return as_text(
            [
                Heading(f"Self-check {'passed' if self.passed else 'FAILED'} on {self.device}"),
                ", ".join(f"{name} {version}" for name, version in self.versions.items()),
                Table(["largest relative error", *self.errors], [*rows, limits]),
            ]
        )


def self_check(*, device: DeviceLike = None) -> SelfCheck:
    """Recompute the papers' reference numbers on a device, in each precision that it has.

    On the CPU it also compares the two engines.
    Print the result for a report; its `passed` says whether every error is within bounds.

    Args:
        device: A `jax.Device` or a name such as "gpu". The default is JAX's choice.
    """
    return _check(find_device(device))


def _check(device: jax.Device) -> SelfCheck:
    errors = {}
    for name in PRECISIONS if has_float64(device) else PRECISIONS[:1]:
        with Backend(device, name).active():
            with engine("xla"):
                numbers = jax.device_get(_recomputed())
            errors[name] = {
                source: float(np.abs(np.array(numbers[source], float) / expected - 1).max())
                for source, expected in _EXPECTED.items()
            }
            if device.platform == "cpu":
                errors[name][_ENGINES] = _engine_error()
    versions = {"jaxreg": __version__}
    versions |= {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    described = (
        device.platform
        if device.device_kind == device.platform
        else f"{device.platform} ({device.device_kind})"
    )
    return SelfCheck(described, versions | {"Python": platform.python_version()}, errors)
