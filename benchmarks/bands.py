"""Simulate the coverage of the simultaneous band around curves, for docs/levels.md."""

from typing import Any

import numpy as np

import jaxreg
from benchmarks import pages

_DESIGNS = 10
CURVES: dict[str, dict[str, Any]] = {
    "Quadratic": {"curve": "quadratic"},
    "Spline, 3 knots": {},
    "Spline, 5 knots": {"knots": 5},
    "Spline, 3 knots, `separate`": {"covariance": "separate"},
    "Spline, 3 knots, HC3": {"covariance": "HC3"},
}


def coverage(
    n_groups: int, n_rows: int, options: dict[str, Any], n_datasets: int = 10_000
) -> float:
    """How often no pair has a stretch, when all groups share one curve."""
    rng, group, covers = np.random.default_rng(0), np.arange(n_groups * n_rows) % n_groups, []
    for _ in range(_DESIGNS):
        x, y = rng.uniform(size=group.size), rng.normal(size=(n_datasets // _DESIGNS, group.size))
        fit = jaxreg.fit_curve(x, y, group, n_groups=n_groups, **options)
        region = jaxreg.johnson_neyman(fit, simultaneous=True, pairs="all")
        covers.append((np.asarray(region.count) == 0).all(-1)[np.asarray(fit.status) == 0])
    return float(np.concatenate(covers).mean())


def main() -> None:
    jaxreg.enable_float64()
    sizes = [(2, 25), (2, 200), (3, 50), (5, 50)]
    rows = [
        [name, *(f"{coverage(*size, options):.1%}" for size in sizes)]
        for name, options in CURVES.items()
    ]
    print(table := pages.markdown(["Curve", *(f"{g} groups of {n}" for g, n in sizes)], rows))
    pages.write("levels.md", table, "bands")


if __name__ == "__main__":
    main()
