"""Simulate the mixed models' tests for docs/levels.md: how often they reject, and warn."""

from typing import NamedTuple

import numpy as np

import jaxreg
from benchmarks import pages

N_DATASETS, N_REPORTS, N_VISITS = 4000, 100, 5
_ABOUT_THE_LEVEL = {"random_slopes", "few_clusters", "unequal_variances"}


class Case(NamedTuple):
    random: str
    n_clusters: int = 24
    intercept_sd: float = 1.0
    slope_sd: float = 0.0
    n_groups: int = 2
    in_first: int | None = None
    """The clusters of the first of two groups, unless they take turns."""
    noise_of_first: float = 1.0


CASES = {
    "Intercept; no true variance": Case("intercept", intercept_sd=0),
    "Intercept": Case("intercept"),
    "Slope; no true variances": Case("slope", intercept_sd=0),
    "Slope; only the intercepts vary": Case("slope"),
    "Slope; both vary": Case("slope", slope_sd=0.5),
    "Intercept; slopes vary a little": Case("intercept", slope_sd=0.2),
    "Intercept; slopes vary": Case("intercept", slope_sd=0.5),
    "Intercept; 6 clusters": Case("intercept", 6),
    "Slope; 6 clusters": Case("slope", 6, slope_sd=0.5),
    "Slope; 12 clusters": Case("slope", 12, slope_sd=0.5),
    "Slope; 8 groups of 3 clusters": Case("slope", 24, slope_sd=0.5, n_groups=8),
    "Slope; 2 + 22 clusters": Case("slope", slope_sd=0.5, in_first=2),
    "Intercept; 6 of the 24 twice as noisy": Case("intercept", in_first=6, noise_of_first=2),
}


def rates(case: Case) -> list[float]:
    """How often the fits converge, three tests reject, and a report warns."""
    rng, cluster = np.random.default_rng(0), np.arange(case.n_clusters).repeat(N_VISITS)
    x = np.tile(np.arange(float(N_VISITS)), case.n_clusters)
    group = cluster % case.n_groups if case.in_first is None else cluster >= case.in_first
    level, slope = rng.normal(size=(2, N_DATASETS, case.n_clusters))[..., cluster]
    y = case.intercept_sd * level + case.slope_sd * slope * x
    y += rng.normal(size=y.shape) * np.where(group, 1, case.noise_of_first)
    y[x >= rng.integers(1, 2 * N_VISITS, (N_DATASETS, case.n_clusters))[:, cluster]] = np.nan
    clusters = {"cluster": cluster, "n_clusters": case.n_clusters, "random": case.random}
    fit = jaxreg.fit(x, y, group, n_groups=case.n_groups, **clusters)
    tests = jaxreg.equal_slopes(fit), jaxreg.equal_lines(fit), jaxreg.equal_adjusted_means(fit)
    pvalues, warns = [np.asarray(test.pvalue) for test in tests], []
    for outcome in y[:N_REPORTS]:
        table, roles = {"x": x, "y": outcome, "g": group, "id": cluster}, {"y": "y", "x": "x"}
        analysis = jaxreg.analyze(table, **roles, group="g", cluster="id", random=case.random)
        warns.append(bool(_ABOUT_THE_LEVEL & {*analysis.warnings["kind"]}))
    rejects = [np.mean(p[~np.isnan(p)] < 0.05) for p in pvalues]
    return [np.mean(fit.status != jaxreg.Status.NOT_CONVERGED), *rejects, np.mean(warns)]


def main() -> None:
    jaxreg.enable_float64()
    rows = []
    for name, case in CASES.items():
        with jaxreg.engine("numpy"):
            converged, *rejects, warns = rates(case)
        rows.append([name, f"{converged:.2%}", *map("{:.1%}".format, rejects), f"{warns:.0%}"])
        print(" | ".join(rows[-1]), flush=True)
    header = [
        "`random`, and the truth",
        "Converged",
        "Equal slopes",
        "Equal lines",
        "ANCOVA",
        "Warns",
    ]
    pages.write("levels.md", pages.markdown(header, rows), "mixed")


if __name__ == "__main__":
    main()
