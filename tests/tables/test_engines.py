"""Tables that stay in Polars, DuckDB, Dask or Spark give what they give in memory."""

import datetime
import pickle

import numpy as np
import polars as pl
import pytest

import jaxreg
from jaxreg._study.pushdown import reading
from jaxreg._tables import engines
from tests.helpers import words
from tests.trials import as_pandas, same_table, same_tables, trial


def messy():
    table, rng = trial(), np.random.default_rng(1)
    for name in ("sbp", "ldl0", "z", "w", "batch", "dose"):
        table[name] = table[name].mask(rng.random(len(table)) < 0.03)
    table.loc[:5, "w"] = 0
    table["far"] = table.sbp0 + 1e6 * (table.site == 11)
    table["lone"] = np.where(table.index == 40, "alone", table.batch)
    table["ward"] = (table.subject // 3).map("ward {}".format).mask(table.index % 50 == 0)
    return table


TABLE = messy()
ROLES = {"y": "sbp", "x": "sbp0", "group": "arm"}
CONTROLS = {"adjust": ["z", "batch"], "weights": "w"}
OWN = {"y": ["sbp", "ldl", "bmi"], "x": ["sbp0", "ldl0", "bmi0"], "x_per_outcome": True}
CASES = {
    "plain": {},
    "controls": CONTROLS | {"by": ["site", "age"], "at": [20]},
    "separate": CONTROLS | {"covariance": "separate", "group": "dose", "by": "sex"},
    "splits": OWN | CONTROLS | {"by_each": ["age", ["sex", "site"]]},
    "two x": {"y": ["sbp", "ldl"], "x": ["sbp0", "ldl0"], "shrink_variances": True},
    "lognormal": OWN | {"family": "lognormal", "covariance": "HC1"},
    "HC0": {"covariance": "HC0", "group": ["dose", "arm"]},
    "HC1": CONTROLS | {"covariance": "HC1", "by": "age"},
    "HC2": {"covariance": "HC2", "adjust": "z", "y": ["sbp", "ldl"]},
    "HC3": OWN | CONTROLS | {"covariance": "HC3", "by_each": "age"},
    "CR1": CONTROLS | {"cluster": "ward", "covariance": "CR1", "by": "age"},
    "CR3": OWN | CONTROLS | {"cluster": "subject", "by_each": "sex"},
    "far": {"x": "far", "by": "site", "adjust": "z"},
    "far HC3": {"x": "far", "by": "site", "covariance": "HC3"},
    "far CR3": {"x": "far", "by": "site", "cluster": "ward"},
    "lone row HC3": {"adjust": "lone", "covariance": "HC3"},
    "lone row CR1": {"adjust": "lone", "cluster": "ward", "covariance": "CR1"},
}
slow = pytest.mark.slow
# Earlier tests have started JAX, which then warns of the fork that starts Spark's Java.
forks = pytest.mark.filterwarnings("ignore:os.fork:RuntimeWarning")
ENGINES = [
    "Polars",
    "DuckDB",
    pytest.param("Dask", marks=slow),
    pytest.param("Spark", marks=[slow, forks]),
]


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    settings = {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("SPARK_LOCAL_HOSTNAME", "localhost")
        session = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
        yield session
        session.stop()


@pytest.fixture(params=ENGINES)
def lazy(request, tmp_path):
    """Stores a table as two Parquet files, and opens them in the engine."""

    def opened(table=TABLE):
        frame = table if isinstance(table, pl.DataFrame) else pl.from_pandas(table)
        frame[: len(frame) // 2].write_parquet(tmp_path / "0.parquet")
        frame[len(frame) // 2 :].write_parquet(tmp_path / "1.parquet")
        match request.param:
            case "Polars":
                return pl.scan_parquet(tmp_path)
            case "DuckDB":
                import duckdb

                return duckdb.connect().read_parquet(str(tmp_path / "*.parquet"))
            case "Dask":
                import dask.dataframe

                return dask.dataframe.read_parquet(tmp_path)
        return request.getfixturevalue("spark").read.parquet(str(tmp_path))

    opened.name = request.param
    return opened


@pytest.mark.parametrize("case", CASES)
def test_the_results_equal_those_in_memory(lazy, case):
    options = ROLES | CASES[case]
    analysis = jaxreg.analyze(lazy(), **options)
    same_tables(analysis, jaxreg.analyze(TABLE, **options))
    assert f"computed over every row by {lazy.name}" in words(analysis)


def test_missing_values_that_come_late_or_as_nan_are_found(lazy):
    table = pl.from_pandas(trial(3000))
    table[2500, "sbp"], table[2600, "sbp0"], table[2700, "z"] = None, np.nan, None
    analysis = jaxreg.analyze(lazy(table), adjust="z", **ROLES)
    same_tables(analysis, jaxreg.analyze(table, adjust="z", **ROLES))
    assert "3 dropped" in words(analysis)


def test_a_bad_value_spoils_only_its_own_subgroup(lazy):
    table = trial()
    table.loc[table.site.eq(10).idxmax(), "sbp"] = np.inf
    table.loc[table.site.eq(11).idxmax(), "w"] = -1
    analysis = jaxreg.analyze(lazy(table), by="site", weights="w", **ROLES)
    assert as_pandas(analysis.table).status.tolist() == ["non finite", "invalid input", "ok"]


def test_dates_are_days(lazy):
    start = datetime.datetime(2024, 1, 1)
    table = trial().assign(day=lambda t: start + t.sbp0.round() * datetime.timedelta(1))
    options = ROLES | {"x": "day"}
    same_tables(jaxreg.analyze(lazy(table), **options), jaxreg.analyze(table, **options))


def test_checks_and_plots_read_a_stated_seeded_sample(lazy, monkeypatch):
    monkeypatch.setattr(reading, "SAMPLED_ROWS", 500)
    table = trial(6000).assign(sbp=lambda t: t.sbp + (t.sbp0 - 20) ** 2 / 5)
    frame = lazy(table)
    analysis, in_memory = jaxreg.analyze(frame, **ROLES), jaxreg.analyze(table, **ROLES)
    same_tables(analysis, in_memory)
    assert "curvature" in as_pandas(analysis.warnings).kind.tolist()
    assert "of the 6,000 rows" in words(analysis)
    assert str(jaxreg.analyze(frame, **ROLES)) == str(analysis)
    assert str(jaxreg.analyze(frame, seed=1, **ROLES)) != str(analysis)
    ax = jaxreg.plot.lines(analysis)
    assert "seeded sample" in " ".join(ax.get_title("left").split())
    restored = pickle.loads(pickle.dumps(analysis))
    assert str(restored) == str(analysis)
    with pytest.raises(ValueError, match="Call analyze again"):
        _ = restored.residuals
    same_table(
        as_pandas(analysis.residuals).sort_values("fitted").drop(columns="position"),
        in_memory.residuals.sort_values("fitted").drop(columns="position"),
    )


def test_a_late_ancova_table_that_cannot_read_every_row_names_the_way_that_needs_none(monkeypatch):
    monkeypatch.setattr(reading, "SAMPLED_ROWS", 500)
    monkeypatch.setattr(engines, "memory_limit", lambda: 10_000)
    frame, options = pl.from_pandas(TABLE).lazy(), ROLES | {"covariance": "HC3"}
    with pytest.raises(ValueError, match=r"The ANCOVA table needs every row.* Pass parallel=True"):
        _ = jaxreg.analyze(frame, **options).ancova
    found = jaxreg.analyze(frame, parallel=True, **options).ancova
    same_table(as_pandas(found), jaxreg.analyze(TABLE, **options).ancova)


def test_what_needs_every_row_reads_its_columns_or_is_refused(lazy, monkeypatch):
    options = ROLES | {"y": "died", "family": "binomial"}
    analysis = jaxreg.analyze(frame := lazy(), **options)
    same_tables(analysis, jaxreg.analyze(TABLE, **options))
    assert f"needs every row, so 3 columns were read from {lazy.name}" in words(analysis)
    monkeypatch.setattr(engines, "memory_limit", lambda: 10_000)
    with pytest.raises(ValueError, match=r'family="binomial" needs every row.* 900 rows of 3 col'):
        jaxreg.analyze(frame, **options)
    jaxreg.analyze(frame, **ROLES)


def test_bad_tables_are_refused(lazy):
    with pytest.raises(ValueError, match="'weight'"):
        jaxreg.analyze(lazy(), **ROLES | {"x": "weight"})
    with pytest.raises(ValueError, match="Expected numbers, but found labels"):
        jaxreg.analyze(lazy(), **ROLES | {"x": "sex"})
    with pytest.raises(ValueError, match="z has a value without a log"):
        jaxreg.analyze(lazy(), **ROLES | {"y": "z", "family": "lognormal"})
    with pytest.raises(ValueError, match="empty"):
        jaxreg.analyze(lazy(pl.from_pandas(TABLE).clear()), **ROLES)


def test_a_failed_query_keeps_the_engines_message():
    import duckdb

    frame = pl.from_pandas(TABLE).lazy().with_columns(sbp0=pl.col("sex").cast(pl.Float64))
    with pytest.raises(Exception, match="conversion from `str`"):
        jaxreg.analyze(frame, **ROLES)
    relation = duckdb.connect().from_df(TABLE).project("sbp, arm, sex::DOUBLE AS sbp0")
    with pytest.raises(duckdb.ConversionException, match="Could not convert"):
        jaxreg.analyze(relation, **ROLES)


def test_only_sums_and_a_sample_leave_the_engine(monkeypatch):
    sizes, collect = [], engines.LazyTable.collect

    def counting(self, query):
        sizes.append(len(found := collect(self, query)))
        return found

    monkeypatch.setattr(engines.LazyTable, "collect", counting)
    monkeypatch.setattr(reading, "SAMPLED_ROWS", 1000)
    frame = pl.from_pandas(trial(30_000)).lazy()
    str(
        jaxreg.analyze(
            frame, group="arm", by_each=["sex", "age"], covariance="HC3", **OWN | CONTROLS
        )
    )
    assert 0 < max(sizes) < 1200
