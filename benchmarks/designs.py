"""Designs on which tests miss their levels. Every null hypothesis holds in each.

A design gives the arguments of `jaxreg.fit` for many datasets, each with an x of its own.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

Arguments = dict[str, Any]
Design = Callable[[np.random.Generator, int], Arguments]


def rows(
    sizes: Sequence[int],
    rng: np.random.Generator,
    count: int,
    *,
    noise: float = 1,
    growth: float = 0,
    n_controls: int = 0,
    is_weighted: bool = False,
    is_x_skewed: bool = False,
    is_y_skewed: bool = False,
) -> Arguments:
    """The first group's sd is `noise` times the others', and the log sd grows along x."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    score, errors = rng.normal(size=(2, count, group.size))
    if is_y_skewed:
        errors = rng.exponential(size=errors.shape) - 1
    x = np.exp(score) if is_x_skewed else score
    y = x + errors * np.where(group, 1, noise) * np.exp(growth * score)
    found = {"x": x, "y": y, "group": group, "n_groups": len(sizes)}
    if n_controls:
        found["adjust"] = rng.normal(size=(*x.shape, n_controls)) + x[..., None] / 2
    if is_weighted:
        found["weights"] = rng.lognormal(0, 0.8, x.shape)
    return found


def confounded(rng: np.random.Generator, count: int) -> Arguments:
    """The spread grows with a lognormal control, which is 7 times as large in the second group."""
    found = rows((30, 30), rng, count)
    score = rng.normal(size=found["x"].shape) + 2 * found["group"]
    errors = (found["y"] - found["x"]) * np.hypot(1, 0.3 * np.exp(score))
    return found | {"y": found["x"] + errors, "adjust": np.exp(score)[..., None]}


def in_pairs(rng: np.random.Generator, count: int) -> Arguments:
    return rows((40, 40), rng, count, noise=4) | {"absorb": np.arange(80) % 40}


def spline(design: Design, rng: np.random.Generator, count: int) -> Arguments:
    return design(rng, count) | {"curve": "spline"}


def revenue(sizes: Sequence[int], rng: np.random.Generator, count: int) -> Arguments:
    """Most customers spend nothing, and the rest a lognormal amount that grows with x."""
    found = rows(sizes, rng, count)
    x = rng.gamma(2, size=found["x"].shape)
    spent = (rng.random(x.shape) < 0.3) * rng.lognormal(0, 1, x.shape) * (1 + x)
    return found | {"x": x, "y": spent}


def counts(
    sizes: Sequence[int], family: str, rng: np.random.Generator, count: int, mean: float = 5
) -> Arguments:
    """Negative binomial with a theta of 2, or successes of 10 with a correlation of 0.25."""
    found = rows(sizes, rng, count) | {"family": family}
    odds = np.exp(0.4 * found["x"])
    if family != "binomial":
        return found | {"y": rng.poisson(mean * odds * rng.gamma(2, 0.5, odds.shape)) * 1.0}
    chance = rng.beta(3 * odds / (1 + odds), 3 / (1 + odds))
    return found | {"y": rng.binomial(10, chance) * 1.0, "trials": 10}


def yes_or_no(sizes: Sequence[int], rng: np.random.Generator, count: int) -> Arguments:
    found = rows(sizes, rng, count) | {"family": "binomial"}
    return found | {"y": (rng.logistic(size=found["x"].shape) < 0.4 * found["x"]) * 1.0}


def clusters(
    n_each: Sequence[int],
    rng: np.random.Generator,
    count: int,
    *,
    unevenness: float = 0,
    noise: float = 1,
    do_span: bool = False,
) -> Arguments:
    """Of about 8 rows, with lognormal sizes. Each has its own level and slope in each group."""
    n_clusters, n_groups = sum(n_each), len(n_each)
    sizes = np.ceil(6 * rng.lognormal(0, unevenness, n_clusters)).astype(int) + 2
    cluster = np.repeat(np.arange(n_clusters), sizes)
    group = np.repeat(np.arange(n_groups), n_each)[cluster]
    group = np.arange(cluster.size) % n_groups if do_span else group
    centre, level, slope = rng.normal(size=(3, count, n_clusters, n_groups))[..., cluster, group]
    x = centre / 2 + rng.normal(size=level.shape)
    errors = 0.7 * level + 0.3 * slope * x + rng.normal(size=level.shape)
    y = x + errors * np.where(group, 1, noise)
    return {"x": x, "y": y, "group": group, "n_groups": n_groups, "cluster": cluster}


def visits(
    n_each: Sequence[int],
    random: str,
    rng: np.random.Generator,
    count: int,
    *,
    noise: float = 1,
    do_span: bool = False,
) -> Arguments:
    """Subjects at x = 0 to 4, of whom 44% leave early. Their slopes have an sd of 0.5."""
    subject = np.arange(sum(n_each)).repeat(5)
    x, group = np.arange(subject.size) % 5.0, np.repeat(np.arange(len(n_each)), n_each)[subject]
    cluster = subject % n_each[0] if do_span else subject
    level = rng.normal(size=(count, sum(n_each)))[:, cluster]
    slope = rng.normal(size=(count, sum(n_each)))[:, subject] / 2
    y = level + slope * x + rng.normal(size=level.shape) * np.where(group, 1, noise)
    y[x >= rng.integers(1, 10, (count, sum(n_each)))[:, subject]] = np.nan
    found = {"x": x, "y": y, "group": group, "n_groups": len(n_each)}
    return found | {"cluster": cluster, "random": random}


def repeated(
    family: str, sd: float, rng: np.random.Generator, count: int, *, slope_sd: float = 0
) -> Arguments:
    """15 + 15 subjects with 8 rows. Where their slopes vary, counts are overdispersed too."""
    cluster = np.arange(240) // 8
    x, (level, slope) = rng.normal(size=(count, 240)), rng.normal(size=(2, count, 30))[..., cluster]
    eta = sd * level + (0.4 + slope_sd * slope) * x
    if family == "binomial":
        y = rng.logistic(size=eta.shape) < eta
    else:
        y = rng.poisson(np.exp(0.5 + eta) * (rng.gamma(2, 0.5, eta.shape) if slope_sd else 1))
    found = {"x": x, "y": 1.0 * y, "group": cluster % 2, "n_groups": 2, "family": family}
    return found | {"cluster": cluster, "random": "intercept"}


def survival(design: Design, rng: np.random.Generator, count: int) -> Arguments:
    """On the x of another design, with a third censored. Any clusters share a frailty."""
    found = design(rng, count)
    frailty = rng.normal(size=found["x"].shape)[:, found["cluster"]] if "cluster" in found else 0
    event = rng.exponential(np.exp(0.7 * frailty - 0.4 * found["x"]))
    end = rng.exponential(2, event.shape)
    return found | {"y": np.minimum(event, end), "observed": 1.0 * (event <= end), "family": "cox"}


HELD: dict[str, Design] = {
    "One variance, 5 + 5": partial(rows, (5, 5)),
    "One variance, 50 + 50": partial(rows, (50, 50)),
    "One variance, 8 groups of 5": partial(rows, (5,) * 8),
    "A noisy group, 5 + 50": partial(rows, (5, 50), noise=4),
    "A noisy group, 10 + 30": partial(rows, (10, 30), noise=4),
    "The same, with 5 controls": partial(rows, (10, 30), noise=4, n_controls=5),
    "A noisy group, 5 + 3 x 20": partial(rows, (5, 20, 20, 20), noise=4),
    "A noisy group, 8 groups of 5": partial(rows, (5,) * 8, noise=4),
    "A noisy group, 40 absorbed pairs": in_pairs,
    "Spread grows with x, 10 + 10": partial(rows, (10, 10), growth=0.5),
    "Spread grows with x, 50 + 150": partial(rows, (50, 150), growth=0.5),
    "Spread grows with x, 8 groups of 15": partial(rows, (15,) * 8, growth=0.5),
    "Sampling weights, 10 + 30": partial(rows, (10, 30), is_weighted=True),
    "Sampling weights, 4 groups of 50": partial(rows, (50,) * 4, is_weighted=True),
    "Splines, a noisy group, 25 + 25": partial(spline, partial(rows, (25, 25), noise=4)),
    "Splines, spread grows, 50 + 50": partial(spline, partial(rows, (50, 50), growth=0.5)),
    "Splines, spread grows, 4 groups of 50": partial(spline, partial(rows, (50,) * 4, growth=0.5)),
    "Splines, one variance, 25 + 25": partial(spline, partial(rows, (25, 25))),
    "Revenue, 200 + 200": partial(revenue, (200, 200)),
    "Overdispersed Poisson, 6 + 6": partial(counts, (6, 6), "poisson"),
    "Overdispersed Poisson, 30 + 30": partial(counts, (30, 30), "poisson"),
    "The same, with a mean of 200": partial(counts, (30, 30), "poisson", mean=200),
    "Overdispersed Poisson, 4 groups of 15": partial(counts, (15,) * 4, "poisson"),
    "Negative binomial, 12 + 12": partial(counts, (12, 12), "negative_binomial"),
    "Negative binomial, 4 groups of 15": partial(counts, (15,) * 4, "negative_binomial"),
    "Overdispersed successes, 12 + 12": partial(counts, (12, 12), "binomial"),
    "Yes or no, 30 + 30": partial(yes_or_no, (30, 30)),
    "Clusters, 3 + 3": partial(clusters, (3, 3)),
    "Clusters, 4 noisy + 32": partial(clusters, (4, 32), noise=3),
    "Uneven clusters, 5 + 5": partial(clusters, (5, 5), unevenness=1),
    "Uneven clusters, 25 + 25": partial(clusters, (25, 25), unevenness=1),
    "10 uneven clusters that span the groups": partial(
        clusters, (5, 5), unevenness=1, do_span=True
    ),
    "Clusters, 8 groups of 5": partial(clusters, (5,) * 8),
    "Random intercept, slopes vary, 12 + 12": partial(visits, (12, 12), "intercept"),
    "The same, 3 + 3": partial(visits, (3, 3), "intercept"),
    "The same, 6 noisy + 18": partial(visits, (6, 18), "intercept", noise=2),
    "The same, a crossover of 12": partial(visits, (12, 12), "intercept", do_span=True),
    "Random slope, 6 + 6": partial(visits, (6, 6), "slope"),
    "Random slope, 4 groups of 6": partial(visits, (6,) * 4, "slope"),
    "Logistic, random intercept of sd 0, 15 + 15": partial(repeated, "binomial", 0),
    "The same of sd 2, and slopes vary": partial(repeated, "binomial", 2, slope_sd=0.7),
    "Poisson, random intercept, slopes vary, overdispersed": partial(
        repeated, "poisson", 0.7, slope_sd=0.3
    ),
    "Cox, 30 + 30": partial(survival, partial(rows, (30, 30))),
    "Cox, sampling weights, 50 + 50": partial(survival, partial(rows, (50, 50), is_weighted=True)),
    "Cox, 10 + 10 clusters": partial(survival, partial(clusters, (10, 10))),
}

IN_THE_TAIL = (
    "One variance, 5 + 5",
    "A noisy group, 5 + 50",
    "A noisy group, 10 + 30",
    "Spread grows with x, 10 + 10",
    "Spread grows with x, 50 + 150",
    "Sampling weights, 10 + 30",
)

MISSED: dict[str, Design] = {
    "Lognormal x, spread grows, 50 + 150": partial(rows, (50, 150), growth=0.5, is_x_skewed=True),
    "The same, 4 groups of 30": partial(rows, (30,) * 4, growth=0.5, is_x_skewed=True),
    "Lognormal x, sd in proportion, 50 + 50": partial(rows, (50, 50), growth=1, is_x_skewed=True),
    "A lognormal control, far higher in one group, 30 + 30": confounded,
    "A noisy, skewed group, 10 + 30": partial(rows, (10, 30), noise=4, is_y_skewed=True),
    "Revenue, 50 + 450": partial(revenue, (50, 450)),
}
"""No default mends these."""


CLEAN: dict[str, Design] = {
    "20 + 20 rows": partial(rows, (20, 20)),
    "100 + 100 rows": partial(rows, (100, 100)),
    "4 groups of 15 rows, 2 controls": partial(rows, (15,) * 4, n_controls=2),
    "Splines, 50 + 50": partial(spline, partial(rows, (50, 50))),
    "Yes or no, 100 + 100": partial(yes_or_no, (100, 100)),
    "Negative binomial, 50 + 50": partial(counts, (50, 50), "negative_binomial"),
    "Cox, 100 + 100": partial(survival, partial(rows, (100, 100))),
    "Logistic, random intercept, 15 + 15": partial(repeated, "binomial", 1),
    "10 + 10 clusters": partial(clusters, (10, 10)),
    "25 + 25 uneven clusters": partial(clusters, (25, 25), unevenness=1),
}
"""Where the model is right, so that a report should seldom warn."""
