"""False discoveries among RNA-seq counts, by each way to analyse them."""

import numpy as np

import jaxreg
from benchmarks import pages

N_GENES, N_CHANGED, N_STUDIES = 2000, 200, 10
WAYS = {
    "Log counts per million, `shrink_variances`, `pooled`": {
        "shrink_variances": True,
        "covariance": "pooled",
    },
    "Log counts per million, `shrink_variances`": {"shrink_variances": True},
    "Negative binomial": {"family": "negative_binomial", "exposure": "depth"},
    "Negative binomial, `pooled`": {
        "family": "negative_binomial",
        "exposure": "depth",
        "covariance": "pooled",
    },
}


def study(seed: int, n_samples: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The samples, and each gene's counts. The first genes change threefold, up or down."""
    rng = np.random.default_rng(seed)
    group, depth = np.arange(n_samples) % 2, rng.uniform(0.5, 2, n_samples)
    change = np.log(3) * rng.choice([-1, 1], N_GENES) * (np.arange(N_GENES) < N_CHANGED)
    level = 10 + rng.lognormal(4.5, 1.5, N_GENES)
    dispersion = (0.3 + 1 / np.sqrt(level)) ** 2 * 20 / rng.chisquare(20, N_GENES)
    mean = level[:, None] * depth * np.exp(change[:, None] * (group - 0.5))
    counts = rng.poisson(rng.gamma(1 / dispersion[:, None], mean * dispersion[:, None]))
    return {"age": rng.normal(size=n_samples), "group": group, "depth": counts.sum(0)}, counts


def discoveries(seed: int, n_samples: int, options: dict[str, object]) -> tuple[int, int]:
    """The true ones and the false ones."""
    samples, counts = study(seed, n_samples)
    values = counts if "family" in options else np.log2((counts + 0.5) / samples["depth"] * 1e6)
    genes = {f"gene{i}": gene for i, gene in enumerate(values)}
    roles = {"y": list(genes), "x": "age", "group": "group", "correction": "bh"}
    table = jaxreg.analyze(samples | genes, **roles, **options).table
    is_found = table["ancova_pvalue_adjusted"] < 0.05
    return is_found[:N_CHANGED].sum(), is_found[N_CHANGED:].sum()


def counts_table() -> str:
    rows = []
    for name, options in WAYS.items():
        rows.append([name])
        for n_samples in (12, 48):
            true, false = np.sum([discoveries(s, n_samples, options) for s in range(N_STUDIES)], 0)
            rows[-1] += [f"{false / (true + false):.0%}", f"{true / N_STUDIES / N_CHANGED:.0%}"]
    return pages.markdown(["Analysis", "False, 12 samples", "Found", "False, 48", "Found"], rows)
