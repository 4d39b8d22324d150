"""Simulate the size of clustered tests and the coverage of pooled effects, for docs/levels.md."""

import itertools
import sys
from functools import partial

import jax
import numpy as np

import jaxreg
from benchmarks import pages

N_DATASETS, N_DESIGNS = 4000, 20


def clustered_null(n_clusters: int, is_nested: bool, seed: int) -> tuple[np.ndarray, ...]:
    """Sizes are lognormal about 25 rows. Each cluster has its own level and slope in each group."""
    rng = np.random.default_rng(seed)
    sizes = np.ceil(25 * rng.lognormal(-0.32, 0.8, n_clusters)).astype(int) + 1
    cluster = np.repeat(np.arange(n_clusters), sizes)
    group = cluster % 2 if is_nested else np.arange(cluster.size) % 2
    shape = 3, N_DATASETS // N_DESIGNS
    centre, level, slope = rng.normal(size=(*shape, n_clusters, 2))[..., cluster, group]
    x, errors, _ = rng.normal(size=(*shape, cluster.size))
    x += centre / 2
    return x, x + 0.4 * level + 0.2 * slope * x + errors, group, cluster


def size_table() -> str:
    rows = []
    for n_clusters, is_nested in itertools.product((10, 50), (True, False)):
        rates: dict[str, list] = {"pooled": [], "CR1": [], "CR3": []}
        for seed in range(N_DESIGNS):
            *data, cluster = clustered_null(n_clusters, is_nested, seed)
            for name, found in rates.items():
                fit = jaxreg.fit(
                    *data, covariance=name, cluster=None if name == "pooled" else cluster
                )
                tests = jaxreg.equal_slopes(fit), jaxreg.average_distance(fit)
                found.append([np.mean(np.asarray(test.pvalue) < 0.05) for test in tests])
        cells = ["{:.1%}, {:.1%}".format(*np.mean(found, 0)) for found in rates.values()]
        rows.append([f"{n_clusters}, {'within' if is_nested else 'spanning'} the groups", *cells])
    return pages.markdown(["Clusters", "Unclustered", "CR1", "CR3"], rows)


def many_groups_null(
    n_groups: int, n_clusters: int, is_nested: bool, seed: int, n_datasets: int
) -> tuple[np.ndarray, ...]:
    """One design. Each cluster has a level and slope of its own in each of its groups."""
    rng, size = np.random.default_rng(seed), 8 if is_nested else 3 * n_groups
    cluster = np.arange(n_clusters).repeat(size)
    group = (cluster if is_nested else np.arange(cluster.size)) % n_groups
    x = rng.normal(size=cluster.size) + rng.normal(size=n_clusters)[cluster] / 2
    level, slope = rng.normal(size=(2, n_datasets, n_clusters, n_groups))[..., cluster, group]
    return x, x + 0.5 * level + 0.3 * slope * x + rng.normal(size=level.shape), group, cluster


def many_groups_table() -> str:
    rows = []
    for n_groups, n_clusters, is_nested in [
        (2, 20, True),
        (4, 40, True),
        (8, 80, True),
        (8, 30, False),
    ]:
        rates: dict[str, list] = {"CR1": [], "CR3": []}
        for seed, name in itertools.product(range(N_DESIGNS), rates):
            design = n_groups, n_clusters, is_nested, seed, N_DATASETS // N_DESIGNS
            *data, cluster = many_groups_null(*design)
            fit = jaxreg.fit(*data, n_groups=n_groups, cluster=cluster, covariance=name)
            tukey = np.asarray(jaxreg.average_distance(fit, simultaneous="tukey").pvalue)
            rates[name].append(
                [jaxreg.equal_lines(fit).pvalue, tukey.reshape(len(tukey), -1).min(1)]
            )
        cells = [
            "{:.1%}, {:.1%}".format(*np.mean(np.array(p) < 0.05, (0, 2))) for p in rates.values()
        ]
        how = f"of {n_clusters // n_groups}" if is_nested else f"crossed with {n_clusters}"
        rows.append([f"{n_groups} groups {how} clusters", *cells])
    return pages.markdown(["Design", "CR1", "CR3"], rows)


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


def absorbed_table() -> str:
    rows, row = [], np.arange(600)
    for n_clusters, is_nested in itertools.product((10, 50), (True, False)):
        level, rng = row // 4, np.random.default_rng(n_clusters)
        cluster, rates = (level if is_nested else row) % n_clusters, []
        for _ in range(N_DESIGNS):
            group, x = rng.integers(0, 2, 600), rng.normal(size=600)
            x += rng.normal(size=n_clusters)[cluster]
            slopes = rng.normal(size=(N_DATASETS // N_DESIGNS, n_clusters, 2))[:, cluster, group]
            y = slopes * x + rng.normal(size=slopes.shape)
            fit = partial(jaxreg.fit, x, y, group, absorb=level, cluster=cluster)
            rates.append([jaxreg.equal_slopes(fit(covariance=k)).pvalue for k in ("CR1", "CR3")])
        cells = (f"{rate:.1%}" for rate in np.mean(np.array(rates) < 0.05, (0, 2)))
        rows.append([f"{n_clusters}", "nest in them" if is_nested else "span them", *cells])
    return pages.markdown(["Clusters", "The levels", "CR1", "CR3"], rows)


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
        pooled = jax.device_get(jaxreg.pool_effects(effect.estimate, effect.stderr))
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


def main() -> None:
    jaxreg.enable_float64()
    tables = {"clusters": size_table, "absorbed": absorbed_table, "pooling": pooling_table}
    tables |= {"groups": many_groups_table, "heterogeneity": heterogeneity_table}
    for name in sys.argv[1:] or tables:
        print(table := tables[name]())
        pages.write("levels.md", table, name)


if __name__ == "__main__":
    main()
