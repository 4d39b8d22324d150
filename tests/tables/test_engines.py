"""Tables that stay in Polars, DuckDB, Dask or Spark give what they give in memory."""

import datetime
import decimal
import pickle

import narwhals.stable.v2 as nw
import numpy as np
import polars as pl
import pytest
from scipy import stats

import jaxreg
from jaxreg._study.pushdown import reading
from jaxreg._tables import engines, queries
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
    "pooled": CONTROLS | {"covariance": "pooled", "by": "site"},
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
    "lone row": {"adjust": "lone", "group": "dose"},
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


@pytest.fixture(autouse=True)
def every_table_is_large(monkeypatch):
    monkeypatch.setattr(engines, "MOST_COLLECTED", 0)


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
    frame, options = pl.from_pandas(TABLE).lazy(), ROLES | {"covariance": "HC3", "adjust": "z"}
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


def test_a_small_table_is_read_once_with_its_other_columns(lazy, monkeypatch):
    monkeypatch.setattr(engines, "MOST_COLLECTED", 3 * len(TABLE))
    monkeypatch.setattr(queries.Query, "run", None)
    analysis = jaxreg.analyze(lazy(), **ROLES, covariance="HC3")
    assert str(analysis) == str(jaxreg.analyze(pl.from_pandas(TABLE), **ROLES, covariance="HC3"))
    assert "dependence" in as_pandas(analysis.warnings).kind.tolist()


def awkward_labels(rng, n):
    def drawn(values, dtype=None):
        return pl.Series([*values, None], dtype=dtype).gather(rng.integers(len(values) + 1, size=n))

    hours = [datetime.datetime(2024, 10, 27, hour, tzinfo=datetime.UTC) for hour in (0, 1)]
    return {
        "zeros": drawn([-0.0, 0.0, 1.0, np.nan]),
        "text": drawn(["", "null", "a'b\"", "\u00e9", "e\u0301"]),
        "categories": drawn(["b", "a"], pl.Categorical),
        "large": drawn([2**62, 2**62 + 1, -1]),
        "flags": drawn([True, False]),
        "days": drawn([datetime.date(1900, 1, 1), datetime.date(2024, 2, 29)]),
        "hours": drawn(hours).dt.convert_time_zone("Europe/Berlin"),
        "durations": drawn([datetime.timedelta(40, 1), datetime.timedelta(0, 1)]),
        "decimals": drawn([decimal.Decimal("1.10"), decimal.Decimal("-2.5")]),
    }


NAMES = ["a.b", "*", "^x$", 'say "y"', "rows", "select", "c0", "c1", "key0", "hash", "1", "é `"]


@pytest.mark.parametrize("engine", ["Polars", "DuckDB"])
@pytest.mark.parametrize("seed", range(18))
def test_awkward_labels_types_and_names_equal_memory(engine, seed):
    rng, base = np.random.default_rng(seed), pl.from_pandas(trial(600))
    labels = list(awkward_labels(rng, len(base)).values())
    x = [
        base["sbp0"].cast(pl.Float32),
        (base["sbp0"] * 4).cast(pl.Int16),
        (base["sbp0"] * 1e9).cast(pl.Int64).cast(pl.Duration("ms")),
        (base["sbp0"] * 100).cast(pl.Int64).cast(pl.Duration("ns" if engine == "Polars" else "us")),
    ][seed % 4]
    columns = {"y": base["sbp"], "x": x, "group": base["arm"], "by": labels[seed % len(labels)]}
    if is_clustered := seed >= len(labels):
        columns["cluster"] = (base["subject"] - 5).cast(float).scatter([0, 1, 2], [-0.0, 0.0, None])
    roles = dict(zip(columns, rng.permutation(NAMES).tolist()))
    table = pl.DataFrame([column.alias(roles[role]) for role, column in columns.items()])
    options = roles | {"covariance": "CR3" if is_clustered else "HC3"}
    frame = table.lazy()
    if engine == "DuckDB":
        import duckdb

        frame = duckdb.connect().from_arrow(table.to_arrow())
    found, expected = (jaxreg.analyze(own, **options).table for own in (frame, table))
    results = [name for name in expected.columns if name != roles["by"]]
    assert (expected["status"] == "ok").all()
    same_table(as_pandas(found)[results], as_pandas(expected)[results])


def test_zeros_of_both_signs_beside_a_null_lose_no_row(lazy):
    table = pl.from_pandas(trial()).with_columns(
        by=pl.when(pl.col("w") < 1.8).then(pl.col("z") / 4).round()
    )
    options = ROLES | {"by": "by", "covariance": "HC3"}
    table = table.filter(pl.col("z").abs() < 2)
    found, expected = (jaxreg.analyze(own, **options).table for own in (lazy(table), table))
    same_table(found, expected.select("rows_used", "slope_difference_stderr"))


def test_names_with_dots_and_stars(lazy):
    table = TABLE[["sbp", "sbp0", "arm"]].set_axis(["a.b", "*", "c1"], axis=1)
    options = {"y": "a.b", "x": "*", "group": "c1", "covariance": "HC3"}
    same_tables(
        jaxreg.analyze(lazy(pl.DataFrame(table.to_dict("list"))), **options),
        jaxreg.analyze(table, **options),
    )


@pytest.mark.parametrize("options", [{"covariance": "HC3"}, {"x": "far", "by": "site"}])
def test_a_pass_that_misses_rows_stops(options, monkeypatch):
    frame = pl.from_pandas(TABLE).lazy()
    joined = queries.Query._joined
    monkeypatch.setattr(queries.Query, "_joined", lambda *given: joined(*given).head(899))
    with pytest.raises(ValueError, match="gave other rows when it was read again"):
        jaxreg.analyze(frame, **ROLES | options)


@pytest.mark.parametrize("is_read_only", [False, True])
def test_a_database_is_left_as_it_was(is_read_only, tmp_path):
    import duckdb

    with duckdb.connect(tmp_path / "trial.db") as writing:
        writing.from_df(TABLE).create("rows")
    settings = {"enable_external_access": False}
    with duckdb.connect(tmp_path / "trial.db", is_read_only, settings) as database:
        options = ROLES | {"covariance": "HC3", "adjust": "batch"}
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(reading, "SAMPLED_ROWS", 100)
            analysis = jaxreg.analyze(database.table("rows"), **options)
        same_tables(analysis, jaxreg.analyze(TABLE, **options))
        assert database.sql("SELECT table_name FROM information_schema.tables").fetchall() == [
            ("rows",)
        ]


@pytest.mark.parametrize(
    "options", [{"cluster": "subject"}, {"cluster": "ward", "adjust": "batch"}]
)
def test_sums_that_would_outgrow_the_rows_give_way_to_them(options, monkeypatch):
    monkeypatch.setattr(reading, "_FEW_VALUES", 0)
    monkeypatch.setattr(reading, "_ROWS_IN_FLIGHT", 1)
    table = TABLE.assign(subject=TABLE.index // 2)
    frame, options = pl.from_pandas(table).lazy(), ROLES | options
    analysis = jaxreg.analyze(frame, **options)
    same_tables(analysis, jaxreg.analyze(table, **options))
    assert "whose sums would not be smaller, needs every row" in words(analysis)
    monkeypatch.setattr(engines, "memory_limit", lambda: 10_000)
    with pytest.raises(ValueError, match=r"cells, whose sums.* would take about .* GB"):
        jaxreg.analyze(frame, **options)


def test_many_controls_read_the_columns(monkeypatch):
    rng = np.random.default_rng(0)
    controls = {f"z{i}": rng.normal(size=300) for i in range(45)}
    table, options = trial(300).assign(**controls), ROLES | {"adjust": list(controls)}
    analysis = jaxreg.analyze(pl.from_pandas(table).lazy(), **options, covariance="HC3")
    assert "with 45 numeric controls needs every row" in words(analysis)
    monkeypatch.setattr(reading, "_FEW_VALUES", 0)
    analysis = jaxreg.analyze(pl.from_pandas(table).lazy(), **options, covariance="pooled")
    assert "48 columns, with so many products, needs every row" in words(analysis)


def test_the_sample_does_not_depend_on_the_order_of_the_rows(lazy):
    table = pl.from_pandas(trial(4000)).select("sbp", "arm", x=pl.col("sbp0").round())
    samples = []
    for rows in (table, table.sample(fraction=1, shuffle=True, seed=0)):
        source = engines.LazyTable(nw.from_native(lazy(rows)))
        samples.append([np.asarray(c) for c in queries.sample(source, table.columns, 0.1, 3)])
    assert 330 < samples[0][0].size < 470
    for first, second in zip(*samples):
        np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("n_values", [2, 300, 10**9])
@pytest.mark.parametrize("share_of_zeros", [0, 0.5])
def test_rows_that_repeat_are_sampled_in_proportion(n_values, share_of_zeros):
    rng = np.random.default_rng(0)
    values = rng.integers(n_values, size=200_000) * (rng.random(200_000) >= share_of_zeros)
    source = engines.LazyTable(nw.from_native(pl.LazyFrame({"v": values})))
    [drawn] = queries.sample(source, ["v"], 0.05, 0)
    assert abs(len(drawn) - 10_000) < 400
    assert stats.ks_2samp(drawn, values).pvalue > 0.001
    # Under 1% of the rows are copies beyond their value's share.
    distinct, counts = np.unique(values, return_counts=True)
    copies = np.bincount(np.searchsorted(distinct, drawn), minlength=distinct.size)
    assert np.maximum(copies - np.ceil(0.05 * counts), 0).sum() < 100


@pytest.mark.parametrize("most_collected", [0, 10**6])
def test_duckdbs_intervals_are_durations(most_collected, monkeypatch):
    import duckdb

    monkeypatch.setattr(engines, "MOST_COLLECTED", most_collected)
    days = "to_days(sbp0::INT) + to_hours(subject::INT)"
    wait = "CASE WHEN site > 10 THEN to_months(site::INT) END"
    relation = duckdb.connect().from_df(TABLE).project(f"sbp, arm, {days} AS sbp0, {wait} AS wait")
    options = ROLES | {"by": "wait"}
    found, expected = (jaxreg.analyze(own, **options).lines for own in (relation, relation.df()))
    same_table(found, expected[["rows_used", "slope", "intercept"]])
