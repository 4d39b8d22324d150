"""`screen` against `fit` on every pair."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.stats.multitest import multipletests

import jaxreg
from jaxreg._across.screening import screen, tiles
from jaxreg._across.screening.design import TESTS
from jaxreg._across.screening.shortlist import Shortlist
from jaxreg._core import platforms
from jaxreg._core.batching import take
from jaxreg._core.counts import Count
from tests.helpers import close, same

FIELDS = ("estimate", "stderr", "statistic", "df", "pvalue")


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    """So that a few variables make many tiles, stretches and parts."""
    monkeypatch.setattr(tiles, "_tile_shape", lambda: (16, 64))
    monkeypatch.setattr(tiles, "_incomplete_tile_shape", lambda: (4, 64))
    monkeypatch.setattr(screen, "_TILES_BETWEEN_NEWS", 3)
    monkeypatch.setattr(screen, "_VALUES_AT_ONCE", 2**16)


def variables(seed=0, missing=False):
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.repeat([0, 1, -1], [14, 24, 2]))
    controls = rng.normal(size=(40, 2)) + group[:, None]
    x = rng.normal(size=(37, 40)) + controls[:, 0] + 100
    y = rng.normal(size=(150, 40)) + controls[:, 1] + group - 1e4
    y[:20] += x[:20] * np.where(group == 1, 1, -1) - np.where(group == 1, 100, -100)
    x[30], x[31, group == 0], x[32, group == 1], x[33] = 0.1, 0.3, np.inf, controls[:, 0]
    y[140], y[141], y[142], y[143] = 0.7, 3 * x[5] - 2, np.nan if missing else np.inf, group
    controls[np.argmax(group == 1), 0] = np.nan
    if missing:
        x[:9][rng.random((9, 40)) < 0.2] = np.nan
        y[5:80:3][rng.random((25, 40)) < 0.2] = np.nan
        x[34, 3:], y[144, group == 0] = np.nan, np.nan
    return x, y, group, controls


def by_fit(x, y, group, test, adjust=None, **options):
    """Every pair's fields, (m, p)."""
    with jaxreg.engine("numpy"):
        fit = jaxreg.fit(np.repeat(x[:, None], len(y), 1), y, group, adjust=adjust, **options)
        if test != "equal_lines":
            effect = jaxreg.ancova(fit) if test == "ancova" else jaxreg.slope_difference(fit)
            varies = jaxreg.common_slope(fit).status != jaxreg.Status.CONSTANT_COVARIATE
            return {name: np.where(varies, getattr(effect, name), np.nan) for name in FIELDS}
        lines = jax.device_get(jaxreg.equal_lines(fit))
    return {"statistic": lines.statistic, "df": lines.df_den, "pvalue": lines.pvalue}


def check(found, expected, top):
    p = expected["pvalue"].ravel()
    tested = np.flatnonzero(~np.isnan(p))
    best = np.argsort(p[tested], kind="stable")[:top]
    pairs = np.unravel_index(tested[best], expected["pvalue"].shape)
    np.testing.assert_array_equal((found.x_index, found.y_index), pairs)
    for name in FIELDS:
        if name in expected:
            close(getattr(found, name), expected[name][pairs])
        else:  # A joint test has no single estimate.
            assert np.isnan(getattr(found, name)).all()
    close(found.adjusted_pvalue, multipletests(p[tested], method="holm")[1][best])
    assert found.n_tests == tested.size


@pytest.mark.parametrize(
    ("test", "missing", "adjusted"),
    [
        pytest.param("equal_slopes", True, True, marks=pytest.mark.slow),
        pytest.param("equal_lines", False, True, marks=pytest.mark.slow),
        ("ancova", False, True),
        *(
            pytest.param(test, True, False, marks=pytest.mark.slow)
            for test in ("equal_slopes", "equal_lines", "ancova")
        ),
    ],
)
def test_the_strongest_pairs_are_those_of_fit(test, missing, adjusted):
    for seed in range(3):
        x, y, group, controls = variables(seed, missing)
        adjust = controls if adjusted else None
        found = jaxreg.screen(x, y, group, top=300, test=test, adjust=adjust, covariance="pooled")
        check(found, by_fit(x, y, group, test, adjust, covariance="pooled"), 300)
        assert found.n_skipped == len(x) * len(y) - found.n_tests > 400


def test_a_top_past_the_tests_keeps_them_all_and_the_diagonal_is_no_pair():
    x, _, group, _ = variables()
    found = jaxreg.screen(x, None, group, top=10**6, covariance="pooled")
    check(found, by_fit(x, x, group, "equal_slopes", covariance="pooled"), 10**6)
    assert (found.n_tests, found.n_skipped) == (found.pvalue.size, 37 * 36 - found.pvalue.size)
    used, (i, j) = group >= 0, (found.x_index[0], found.y_index[0])
    design = np.column_stack([np.ones(40), x[i] - 100, group, group * (x[i] - 100)])
    close(found.pvalue[0], sm.OLS(x[j][used], design[used]).fit().pvalues[3])
    nothing = jaxreg.screen(np.ones_like(x), None, group, top=10**6, covariance="pooled")
    assert (nothing.n_tests, nothing.n_skipped, nothing.pvalue.size) == (0, 37 * 36, 0)


@pytest.mark.parametrize(
    ("test", "missing", "adjusted"),
    [
        ("equal_slopes", False, False),
        *(pytest.param(test, False, True, marks=pytest.mark.slow) for test in TESTS),
        pytest.param("equal_slopes", True, False, marks=pytest.mark.slow),
    ],
)
def test_welchs_tests_are_those_of_fit(test, missing, adjusted):
    x, y, group, controls = variables(1, missing)
    x, adjust = np.delete(x, 33, 0), controls if adjusted else None
    found = jaxreg.screen(x, y, group, top=300, test=test, adjust=adjust, covariance="separate")
    check(found, by_fit(x, y, group, test, adjust, covariance="separate"), 300)


@pytest.mark.parametrize("side", ["x", pytest.param("y", marks=pytest.mark.slow)])
@pytest.mark.device
def test_each_variable_gets_its_best_partner(side):
    x, y, group, _ = variables(missing=side == "y")
    devices = jax.devices("cpu")[:3] if side == "y" else None
    found = jaxreg.screen(x, y, group, top=1, best_per=side, devices=devices, covariance="pooled")
    p = by_fit(x, y, group, "equal_slopes", covariance="pooled")["pvalue"]
    p, own, other = (
        (p, found.x_index, found.y_index) if side == "x" else (p.T, found.y_index, found.x_index)
    )
    counts = np.isfinite(p).sum(1)
    assert sorted(own) == np.flatnonzero(counts).tolist()
    np.testing.assert_array_equal(other, np.nanargmin(p[own], 1))
    close(found.adjusted_pvalue, np.minimum(p[own, other] * counts[own], 1))
    assert (np.diff(found.pvalue) >= 0).all() and found.n_tests == counts.sum()


@pytest.mark.device
def test_the_false_discovery_rate_is_over_all_the_tests():
    x, y, group, _ = variables()
    p = by_fit(x, y, group, "equal_slopes", covariance="pooled")["pvalue"]
    expected = np.sort(multipletests(p[np.isfinite(p)], method="fdr_bh")[1])
    found, count = (
        jaxreg.screen(x, y, group, top=300, correction="bh", covariance="pooled"),
        (expected <= 0.05).sum(),
    )
    assert found.has_all_discoveries and count == (found.adjusted_pvalue <= 0.05).sum() > 10
    close(found.adjusted_pvalue[:count], expected[:count])
    with pytest.raises(ValueError, match="own tests"):
        jaxreg.screen(x, y, group, best_per="x", correction="bh", covariance="pooled")


def test_a_top_that_hides_discoveries_is_told_even_if_none_shows():
    """Each p-value is about 0.01, which only their number makes a discovery."""
    x, y, group, _ = variables()
    p = by_fit(x, y, group, "equal_slopes")["pvalue"]
    i, j = np.unravel_index(np.nanargmin(np.abs(p - 0.01)), p.shape)
    with pytest.warns(UserWarning, match="top=300 may be too few"):
        found = jaxreg.screen(
            np.tile(x[i], (37, 1)), np.tile(y[j], (150, 1)), group, top=300, correction="bh"
        )
    assert found.adjusted_pvalue.min() > 0.05 and not found.has_all_discoveries


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"top": 50}, {"best_per": "y"}])
def test_panels_of_a_memory_map_change_nothing(options, tmp_path, monkeypatch):
    _, y, group, _ = variables()
    np.save(
        path := tmp_path / "genotypes.npy",
        np.random.default_rng(0).integers(0, 3, (47, 40), np.int8),
    )
    x = np.load(path, mmap_mode="r")
    y = y if "best_per" in options else None
    whole = jaxreg.screen(np.array(x, float), y, group, **options)
    monkeypatch.setattr(screen, "_BYTES_A_VALUE", platforms.in_memory(20 * 40))
    monkeypatch.setattr(screen, "_FEWEST_MERGED", 1)
    same(found := jaxreg.screen(x, y, group, **options), whole)
    assert (found.n_tests, found.n_skipped) == (whole.n_tests, whole.n_skipped)


@pytest.mark.slow
def test_ties_go_by_x_and_then_y_on_any_number_of_devices():
    x, y, group, _ = variables()
    x, y = np.tile(x[0], (37, 1)), np.tile(y[0], (150, 1))
    for devices in (None, jax.devices("cpu")[:3]):
        found = jaxreg.screen(x, y, group, top=300, devices=devices)
        np.testing.assert_array_equal((found.x_index, found.y_index), divmod(np.arange(300), 150))
        assert found.n_tests == 37 * 150


@pytest.mark.slow
def test_under_jit_and_on_devices():
    x, y, group, _ = variables(missing=True)
    expected = jaxreg.screen(x, y, group, top=300)
    same(jaxreg.screen(x, y, group, top=300, devices=jax.devices("cpu")), expected)
    jitted = jax.jit(lambda *data: jaxreg.screen(*data, top=300))
    same(found := jitted(x, y, group), expected)
    assert found.n_tests == expected.n_tests
    stray = jitted(x, y, np.where(group < 0, 2, group))
    assert stray.n_tests == 0
    assert (stray.x_index == -1).all() and np.isnan(stray.pvalue).all()


@pytest.mark.slow
def test_float32_ranks_pairs_whose_pvalues_underflow():
    rng, group = np.random.default_rng(0), np.arange(400) % 2
    x = rng.normal(size=(6, 400))
    y = x * (2 * group - 1) * np.array([[2], [8], [3], [6], [4], [0]]) + rng.normal(size=(6, 400))
    y[[1, 4], 0] = np.nan
    with jaxreg.precision("float32"):
        found = jaxreg.screen(x, y, group, top=5)
    assert found.pvalue.dtype == np.float32
    assert (found.y_index.tolist(), found.n_tests) == ([1, 3, 4, 2, 0], 36)
    close(
        found.statistic,
        by_fit(x, y, group, "equal_slopes")["statistic"].diagonal()[found.y_index],
        1e-4,
    )


def test_counts_hold_past_two_to_the_31(precision):
    start = take(Shortlist.empty(1, np.dtype(precision), 1), 0)._replace(
        n_tests=Count.known(10**12)
    )
    index, scores = jax.numpy.arange(64, dtype=np.int32), np.ones((3, 64), precision)
    add = jax.jit(lambda shortlist: shortlist.with_tile(scores, index[:3], index))
    assert add(add(start)).n_tests.whole() == 10**12 + 384


def test_a_bar_when_asked_for(capsys):
    x, y, group, _ = variables()
    jaxreg.screen(x, y, group, top=300, progress=True)
    assert "Screening" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"top": 10**6 + 1}, "at most 1,000,000"),
        ({"top": 0}, "at least 1"),
        ({"test": "slopes"}, "'equal_slopes', 'equal_lines', 'ancova'"),
        ({"x": np.ones(8)}, r"pass x\[None\]"),
        ({"x": np.ones((1, 8))}, "two or more variables"),
        ({"x": np.broadcast_to(1.0, (2 * 10**6, 8))}, "Screen them in parts"),
        ({"y": np.broadcast_to(1.0, (10**7 + 1, 8))}, "10,000,000 variables a side"),
        ({"y": np.ones((8, 3))}, "Rows run along the last axis"),
        ({"group": np.arange(8) % 3}, "compares two groups"),
        ({"group": np.ones((3, 8), int)}, r"group must have shape \(rows,\)"),
    ],
)
def test_bad_calls_are_refused_at_once(changes, words, compilations):
    arguments = {"x": np.ones((3, 8)), "y": None, "group": np.arange(8) % 2} | changes
    with pytest.raises(ValueError, match=words):
        jaxreg.screen(**arguments)
    assert compilations == []


def test_a_large_count_can_be_read_after_its_precision_block():
    count = jax.device_put(Count.known(2**35 + 1))
    with jaxreg.precision("float32"):
        assert int(count.whole()) == 2**35 + 1


@pytest.mark.parametrize("test", ["equal_slopes", pytest.param("ancova", marks=pytest.mark.slow)])
def test_by_default_welchs_strongest_pairs_get_the_larger_of_two_pvalues(test):
    x, y, group, _ = variables(1)
    found = jaxreg.screen(x, y, group, top=300, test=test)
    welch = by_fit(x, y, group, test, covariance="separate")["pvalue"]
    pairs = np.asarray(found.x_index), np.asarray(found.y_index)
    close(np.sort(welch[pairs]), np.sort(welch, None)[:300])
    close(found.pvalue, np.maximum(welch, by_fit(x, y, group, test)["pvalue"])[pairs], 1e-7)
    assert (np.diff(found.pvalue) >= 0).all()
    assert (found.adjusted_pvalue >= found.pvalue).all()
