"""Simulate the families' slope tests for docs/levels.md: how often they reject, and warn."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxreg
from benchmarks import pages

SIZES = 24, 60, 160
N_DESIGNS, N_EACH, N_REPORTS = 10, 400, 10
_ABOUT_THE_LEVEL = {"overdispersion", "undercoverage"}
Draw = Callable[[np.random.Generator, np.ndarray], np.ndarray]


def yes_or_no(rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
    return rng.logistic(size=eta.shape) < eta


def of_ten(rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
    return rng.binomial(10, 1 / (1 + np.exp(-eta)))


def of_ten_in_litters(rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
    p = 1 / (1 + np.exp(-eta))
    return rng.binomial(10, rng.beta(3 * p, 3 * (1 - p)))


def counts(rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
    return rng.poisson(5 * np.exp(eta))


def rare_counts(rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
    return rng.poisson(np.exp(eta) / 2)


def spread_counts(rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
    return rng.poisson(5 * np.exp(eta) * rng.gamma(2, 0.5, eta.shape))


def skewed(rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
    return rng.lognormal(eta)


class Case(NamedTuple):
    draw: Draw
    options: dict[str, Any]
    n_groups: int = 2


BINOMIAL, POISSON, HC3 = {"family": "binomial"}, {"family": "poisson"}, {"covariance": "HC3"}
TRIALS, NEGATIVE = BINOMIAL | {"trials": "n"}, {"family": "negative_binomial"}
CASES = {
    "Yes or no, logit": Case(yes_or_no, BINOMIAL),
    "Yes or no, probit": Case(yes_or_no, BINOMIAL | {"link": "probit"}),
    "Yes or no, HC3": Case(yes_or_no, BINOMIAL | HC3),
    "Successes of 10": Case(of_ten, TRIALS),
    "Overdispersed successes": Case(of_ten_in_litters, TRIALS),
    "The same, HC3": Case(of_ten_in_litters, TRIALS | HC3),
    "Poisson, mean 5": Case(counts, POISSON),
    "Poisson, mean 0.5": Case(rare_counts, POISSON),
    "Overdispersed counts, Poisson": Case(spread_counts, POISSON),
    "The same, Poisson with HC3": Case(spread_counts, POISSON | HC3),
    "The same, negative binomial": Case(spread_counts, NEGATIVE),
    "The same in 4 groups, Poisson with HC3": Case(spread_counts, POISSON | HC3, 4),
    "The same in 4 groups, negative binomial": Case(spread_counts, NEGATIVE, 4),
    "Lognormal": Case(skewed, {"family": "lognormal"}),
}


def rates(case: Case, n_rows: int, n_designs: int = N_DESIGNS) -> tuple[float, float]:
    """How often the test of parallel lines rejects, where it exists, and a report warns."""
    rng, pvalues, warns = np.random.default_rng(0), [], []
    group, size = np.arange(n_rows) % case.n_groups, np.full(n_rows, 10)
    options = case.options | ({"trials": size} if "trials" in case.options else {})
    for _ in range(n_designs):
        x = rng.normal(size=n_rows)
        y = case.draw(rng, np.tile(0.4 * x + 0.3 * (group % 2), (N_EACH, 1))).astype(float)
        fit = jaxreg.fit(x, y, group, n_groups=case.n_groups, **options)
        pvalues.append(jaxreg.equal_slopes(fit).pvalue)
        for outcome in y[:N_REPORTS]:
            table = {"x": x, "y": outcome, "g": group, "n": size}
            kinds = jaxreg.analyze(table, y="y", x="x", group="g", **case.options).warnings["kind"]
            warns.append(bool(_ABOUT_THE_LEVEL & {*kinds}))
    known = np.ravel(pvalues)[~np.isnan(np.ravel(pvalues))]
    return float(np.mean(known < 0.05)), float(np.mean(warns))


def main() -> None:
    jaxreg.enable_float64()
    rows = []
    for name, case in CASES.items():
        with jaxreg.engine("numpy"):
            rows.append([name, *("{:.1%}, {:.0%}".format(*rates(case, n)) for n in SIZES)])
        print(" | ".join(rows[-1]), flush=True)
    header = ["Outcome and model", *(f"{n} rows" for n in SIZES)]
    pages.write("levels.md", pages.markdown(header, rows), "families")


if __name__ == "__main__":
    main()
