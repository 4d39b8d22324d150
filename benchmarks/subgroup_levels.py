"""Simulate the methods for many subgroups and outcomes, for docs/levels.md."""

import itertools
from functools import partial

import jax
import numpy as np

import jaxreg
from benchmarks import designs, levels, pages

N_DATASETS, N_DESIGNS = 4000, 20


def subgroup_effects(sizes: list[int], seed: int, n_datasets: int) -> tuple[np.ndarray, ...]:
    """The estimates, errors and df of a gap that is 0 in subgroups of these sizes."""
    rng, rows = np.random.default_rng(seed), np.array(sizes)
    true_error, df, shape = 2 / np.sqrt(rows), rows - 4, (n_datasets, rows.size)
    return (
        true_error * rng.normal(size=shape),
        true_error * np.sqrt(rng.chisquare(df, shape) / df),
        df,
    )


def heterogeneity_table() -> str:
    designs = {"160 of 36 rows": [36] * 160, "50 of 8 rows": [8] * 50}
    designs |= {"25 of 40 rows and 5 of 6": [40] * 25 + [6] * 5, "50 of 64 rows": [64] * 50}
    rows = []
    for name, sizes in designs.items():
        estimate, stderr, df = subgroup_effects(sizes, 1, N_DATASETS)
        plain, pooled = (jaxreg.pool_effects(estimate, stderr, df=given) for given in (None, df))
        rates = (f"{np.mean(p.heterogeneity_pvalue < 0.05):.1%}" for p in (plain, pooled))
        tau = np.mean(pooled.tau) / np.median(2 / np.sqrt(sizes))
        rows.append([name, *rates, f"{tau:.2f}", f"{np.mean(pooled.i_squared):.0%}"])
    return pages.markdown(["Subgroups", "Without `df`", "With `df`", "Mean tau", "Mean I²"], rows)


def pooling_row(n_subgroups: int, n_rows: int) -> list[str]:
    """A true tau is 0, or the standard error of a typical subgroup's average distance."""
    rng, group = np.random.default_rng(n_rows), np.arange(n_rows) % 2
    tau, found = np.array([0, 2 / n_rows**0.5])[:, None, None], []
    for _ in range(N_DESIGNS):
        x, errors = rng.normal(size=(2, N_DATASETS // N_DESIGNS, n_subgroups, n_rows))
        truth = tau * rng.normal(size=(2, len(x), n_subgroups + 1))
        effect = jaxreg.average_distance(
            jaxreg.fit(x, errors + truth[..., 1:, None] * group, group)
        )
        pooled = jax.device_get(jaxreg.pool_effects(effect.estimate, effect.stderr, df=effect.df))
        predicts = (pooled.prediction_low < truth[..., 0]) & (
            truth[..., 0] < pooled.prediction_high
        )
        covers = pooled.low * pooled.high < 0
        found.append([*covers, predicts[1]])
    return [f"{n_subgroups} of {n_rows} rows", *(f"{rate:.1%}" for rate in np.mean(found, (0, 2)))]


def pooling_table() -> str:
    header = ["Subgroups", "Mean, tau 0", "Mean, tau > 0", "Prediction"]
    return pages.markdown(
        header, itertools.starmap(pooling_row, itertools.product((5, 50), (8, 16, 64)))
    )


def interaction_pvalues(covariance: str, count: int = N_DATASETS) -> np.ndarray:
    """Of the average distance, for revenue in levels of 2,400, 1,200 and 400 rows."""
    rng, row = np.random.default_rng(0), np.arange(4000)
    table = {
        "x": rng.gamma(2, size=row.size),
        "g": row % 5 == 0,
        "level": (row >= 2400) + 1 * (row >= 3600),
    }
    spent = (rng.random((count, row.size)) < 0.3) * rng.lognormal(0, 1, (count, row.size))
    outcomes = {f"y{i}": y * (1 + table["x"]) for i, y in enumerate(spent)}
    analysis = jaxreg.analyze(
        table | outcomes,
        y=list(outcomes),
        x="x",
        group="g",
        by_each=["level"],
        covariance=covariance,
    )
    overall = analysis.overall
    return overall["heterogeneity_pvalue"][overall["effect"] == "average_distance"]


def least_adjusted(covariance: str, count: int = 400) -> np.ndarray:
    """Of Benjamini and Hochberg's p-values for 500 negative binomial outcomes on 6 + 6 samples."""
    rng, found = np.random.default_rng(0), []
    for _ in range(count):
        x, group = rng.normal(size=12), np.arange(12) % 2
        y = rng.poisson(rng.lognormal(4, 1, (500, 1)) * rng.gamma(4, 1 / 4, (500, 12))) * 1.0
        fit = jaxreg.fit(x, y, group, family="negative_binomial", covariance=covariance)
        pvalues = np.stack([jaxreg.equal_slopes(fit).pvalue, jaxreg.average_distance(fit).pvalue])
        found.append(np.nanmin(jaxreg.adjust_pvalues(pvalues, method="bh"), 1))
    return np.ravel(found)


def screened_pvalues(covariance: str, count: int = 200) -> np.ndarray:
    """The least of Holm's, for 50 x 400 pairs on 20 + 80 rows with a noisy group."""
    rng, group = np.random.default_rng(0), np.arange(100) >= 20
    noise = np.where(group, 1, 3)
    screens = (
        jaxreg.screen(
            rng.normal(size=(50, 100)),
            rng.normal(size=(400, 100)) * noise,
            group,
            top=20,
            covariance=covariance,
        )
        for _ in range(count)
    )
    return np.array([found.adjusted_pvalue[0] for found in screens])


def shrunk_pvalues(design: designs.Design, covariance: str) -> np.ndarray:
    [arguments] = levels.draws(design, 20_000, 20_000)
    arguments["y"] = arguments["x"] + (arguments["y"] - arguments["x"]) * np.random.default_rng(
        1
    ).lognormal(0, 0.4, (20_000, 1))
    fit = jaxreg.shrink_variances(levels.fitted(arguments, covariance=covariance))
    return np.asarray(jaxreg.equal_slopes(fit).pvalue)


def variances_pvalues(covariance: str) -> np.ndarray:
    [arguments] = levels.draws(
        partial(designs.rows, (20, 60), is_y_skewed=True), N_DATASETS, N_DATASETS
    )
    return np.asarray(
        jaxreg.equal_variances(levels.fitted(arguments, covariance=covariance)).pvalue
    )


OTHERS = {
    "`by_each`'s interaction, on revenue in levels of 400 to 2,400 rows": interaction_pvalues,
    "Any discovery by Benjamini and Hochberg, in 500 counts on 6 + 6 samples": least_adjusted,
    "Any discovery by `screen`, in 20,000 pairs with a noisy group of 20": screened_pvalues,
    "`shrink_variances`, a noisy group, 6 + 12": partial(
        shrunk_pvalues, partial(designs.rows, (6, 12), noise=2)
    ),
    "`shrink_variances`, spread grows with x, 10 + 10": partial(
        shrunk_pvalues, partial(designs.rows, (10, 10), growth=0.5)
    ),
    "`equal_variances`, skewed errors, 20 + 60": variances_pvalues,
}


def others_table() -> str:
    rows = [
        levels.row(name, *(levels.rejections(pvalues(c)) for c in ("robust", "pooled")))
        for name, pvalues in OTHERS.items()
    ]
    return pages.markdown(["Method", "Default", "`pooled`"], rows)


if __name__ == "__main__":
    levels.write(
        {"others": others_table, "pooling": pooling_table, "heterogeneity": heterogeneity_table}
    )
