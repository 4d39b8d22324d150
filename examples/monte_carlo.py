"""A Monte Carlo study of two lines whose errors may differ in spread.

For each design it finds the size and power of three tests of equal slopes, and how often a
studentized bootstrap interval covers the difference in slopes.
"""

import jax
import numpy as np

import jaxreg

SIZES = [(10, 30), (20, 20), (30, 10)]
SD_RATIOS = [1, 3]
"""The first group's over the second's."""
GAPS = [0, 0.5, 1]
COVARIANCES = ["robust", "pooled", "separate"]
N_DATASETS, N_RESAMPLES = 5000, 999


def covers(key: jax.Array, x: jax.Array, y: jax.Array, group: jax.Array) -> jax.Array:
    """For one dataset without a gap. Each has its own key, so that the resampling averages out."""
    # A chunk of datasets is resampled side by side, so small blocks keep it in the cache.
    options = {"n_resamples": N_RESAMPLES, "interval": "studentized", "block_size": 333}
    found = jaxreg.bootstrap(key, jaxreg.slope_difference, x, y, group, **options)
    return (found.low < 0) & (found.high > 0)


def study(n_datasets: int = N_DATASETS) -> tuple[dict, dict]:
    """The tables of rejection rates and of coverage."""
    truth = {
        "sigma": np.array([[[ratio, 1]] for ratio in SD_RATIOS]),
        "slope": np.array([[0, gap] for gap in GAPS]),
    }
    *data_keys, resample_key = jax.random.split(jax.random.key(0), len(SIZES) + 1)
    designs = [
        jaxreg.simulate(key, n=n, n_datasets=n_datasets, **truth)
        for key, n in zip(data_keys, SIZES)
    ]
    # The designs have one number of rows, so a single call serves them all.
    x, y, group = map(np.stack, zip(*(np.broadcast_arrays(*design) for design in designs)))
    tests = [jaxreg.equal_slopes(jaxreg.fit(x, y, group, covariance=c)) for c in COVARIANCES]
    rejects = np.stack([np.mean(np.asarray(test.pvalue) < 0.05, 1) for test in tests], 1)

    rows = [values[..., 0, :].reshape(-1, x.shape[-1]) for values in (x, y, group)]
    keys = jax.random.key_data(jax.random.split(resample_key, len(rows[0])))
    covered = jaxreg.map_chunks(jax.vmap(covers), keys, *rows, chunk_size=20)
    coverage = covered.reshape(x.shape[:3]).mean(1)
    grid = {"n": SIZES, "covariance": COVARIANCES, "sd_ratio": SD_RATIOS, "gap": GAPS}
    return (
        jaxreg.to_table({"rejects": rejects}, **grid),
        jaxreg.to_table({"covers": coverage}, n=SIZES, sd_ratio=SD_RATIOS),
    )


if __name__ == "__main__":
    jaxreg.enable_float64()
    for table in study():
        for row in [list(table), *zip(*table.values())]:
            print("".join(f"{cell!s:>12}" for cell in row))
