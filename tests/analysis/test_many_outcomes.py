"""`analyze` with a block of outcomes."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import jaxreg
from tests.helpers import close, words

PROBES = [name for name in jaxreg.datasets.leukemia() if name.endswith("_at")][:12]
ROLES = {"x": "age", "group": "lineage"}


def patients():
    data = pd.DataFrame(jaxreg.datasets.leukemia())[["age", "sex", "lineage", *PROBES]]
    data.loc[::9, PROBES[1]], data.loc[5, "age"], data.loc[6, "lineage"] = np.nan, np.nan, None
    data[PROBES[2]] = (100 * data[PROBES[2]]).round().astype("Int64").mask(data.index == 3)
    data[PROBES[3]] = data[PROBES[3]] > 8
    return data.assign(weight=1 + data.index % 3, site=np.array(list("abc"))[data.index // 41])


def one_by_one(data, **options):
    tables = [jaxreg.analyze(data, y=[name], **ROLES, **options).table for name in PROBES]
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)


def same_numbers(actual, expected, rtol=1e-8):
    """The adjusted columns depend on the number of outcomes."""
    columns = [name for name in expected if "adjusted" not in name[-8:] and "simult" not in name]
    pd.testing.assert_frame_equal(actual[columns], expected[columns], rtol=rtol, atol=1e-10)


@pytest.mark.parametrize(
    "options", [{}, {"by": "sex", "weights": "weight", "adjust": "site", "covariance": "HC3"}]
)
def test_a_block_equals_its_outcomes_one_by_one(options):
    with jaxreg.engine("numpy"):
        table = jaxreg.analyze(patients(), y=PROBES, **ROLES, **options).table
        same_numbers(table, one_by_one(patients(), **options))


def test_every_library_streams_and_float32():
    data = patients()
    expected = jaxreg.analyze(data, y=PROBES, covariance="pooled", **ROLES, by="sex").table
    women = data[data.sex == "F"].assign(y=data[PROBES[1]])
    close(
        expected.equal_slopes_pvalue[1], smf.ols("y ~ age * lineage", women).fit().pvalues.iloc[3]
    )
    stream = (data[start : start + 50] for start in range(0, 123, 50))
    for table in (pl.from_pandas(data), pl.from_pandas(data).lazy(), pa.table(data), stream):
        found = jaxreg.analyze(table, y=PROBES, covariance="pooled", **ROLES, by="sex").table
        close(found["ancova_pvalue"], expected.ancova_pvalue)
    far = data.assign(age=data.age + 1e9, **{name: data[name] + 1e6 for name in PROBES})
    single = jaxreg.analyze(
        far, y=PROBES, covariance="pooled", **ROLES, by="sex", precision="float32"
    ).table
    close(single.ancova_estimate, expected.ancova_estimate, 1e-4, 1e-6)


def test_text_among_the_outcomes_is_named():
    data = patients().astype({PROBES[4]: object})
    data.loc[7, PROBES[4]] = "low"
    with pytest.raises(ValueError, match=f"Column '{PROBES[4]}' must hold numbers, but row 7"):
        jaxreg.analyze(data, y=PROBES, **ROLES)


def test_the_digest_and_the_plot_of_many_outcomes_stay_short():
    rng, names = np.random.default_rng(0), [f"gene {i}" for i in range(20_000)]
    y, group = rng.normal(size=(20_000, 20)), np.arange(20) % 2
    y[17] += 9 * group
    y[3, 0], y[4] = np.nan, 1
    data = {"x": rng.normal(size=20), "g": group} | dict(zip(names, y))
    with jaxreg.engine("numpy"):
        analysis = jaxreg.analyze(data, y=names, x="x", group="g")
        text, ax = str(analysis), analysis.plot()
    assert len(text.splitlines()) < 47
    assert "shrink_variances=True" in text
    assert "20 rows used, none dropped" in text
    assert "1 has fewer, down to 19" in " ".join(text.split())
    named = [label.get_text() for label in ax.texts]
    assert len(named) == 10 and "gene 17" in named
    assert sum(len(points.get_offsets()) for points in ax.collections) == 19_999


def test_counts_of_many_genes_in_few_samples_are_pointed_to_their_logs():
    rng = np.random.default_rng(0)
    genes = {f"gene{i}": reads for i, reads in enumerate(rng.poisson(30, (50, 12)))}
    samples = {"x": rng.normal(size=12), "g": np.arange(12) % 2}
    analysis = jaxreg.analyze(samples | genes, y=list(genes), x="x", group="g", family="poisson")
    assert "logs of the counts per million, with shrink_variances=True" in words(analysis)
