import jax
import numpy as np
import pandas as pd
import pytest

import jaxreg
from benchmarks.calibration import DESIGNS
from tests.helpers import close, words

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "scheme"),
    [
        ("10 + 30 rows", "pairs"),
        ("10 + 30 rows", "residual"),
        pytest.param(
            "10 + 30 rows",
            "wild",
            marks=pytest.mark.xfail(reason="It covers 92%: see docs/levels.md", strict=True),
        ),
        ("12 clusters", "pairs"),
    ],
)
def test_coverage_in_small_samples(design, scheme):
    covers = []
    for seed in range(10):
        data, more = DESIGNS[design](seed)
        options = {"scheme": scheme, "interval": "studentized", "n_resamples": 199, **more}
        result = jaxreg.bootstrap(jax.random.key(seed), jaxreg.slope_difference, *data, **options)
        covers.append((result.low < 0) & (result.high > 0))
    assert 0.925 < np.mean(covers) < 0.975


def test_the_statistic_must_have_a_standard_error():
    data = jaxreg.datasets.arrays("whiteside")
    with pytest.raises(TypeError, match=r"must return an Effect, as jaxreg\.slope_difference"):
        jaxreg.bootstrap(KEY, lambda fit: fit.slope, *data, interval="studentized")


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["pairs", "wild"])
@pytest.mark.parametrize("is_clustered", [False, True])
def test_analyze_gives_the_same_limits(scheme, is_clustered):
    x, y, group = jaxreg.datasets.arrays("whiteside")
    table = pd.DataFrame({"x": x, "y": y, "g": group, "c": (cluster := np.arange(len(x)) // 4)})
    options = {"scheme": scheme, "interval": "studentized"}
    roles = {"y": "y", "x": "x", "group": "g", "cluster": "c" if is_clustered else None}
    analysis = jaxreg.analyze(table, **roles, bootstrap=199, **options)
    options |= {"cluster": cluster if is_clustered else None, "n_resamples": 199}
    result = jaxreg.bootstrap(KEY, jaxreg.ancova, x, y, group, **options)
    limits = analysis.table[["ancova_bootstrap_low", "ancova_bootstrap_high"]].iloc[0]
    close(limits, [result.low, result.high], 1e-7)
    assert "studentized intervals" in words(analysis)
