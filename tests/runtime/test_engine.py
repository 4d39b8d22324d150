"""NumPy and XLA give the same results, and the engine compiles only when that pays."""

import inspect
import itertools
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxreg
from jaxreg import distributions
from jaxreg._core import platforms
from jaxreg._core.batching import operand
from jaxreg._core.settings import is_tracing
from jaxreg._runtime import chunks, engine, traces
from jaxreg._runtime.evaluator import pacing
from jaxreg._runtime.evaluator.translation import translate
from tests.helpers import NOT_ARRAY_FUNCTIONS, close, public_leaves, same, two_groups

ONLY_XLA = {"map_chunks", "screen"}
TOLERANCE = {"float64": 1e-9, "float32": 2e-3}


def awkward(seed, n_groups=2):
    """(x, y, group) and weights for 24 datasets, half of which have a fault."""
    rng = np.random.default_rng(seed)
    group = np.tile(np.arange(60) % n_groups, (24, 1))
    x, errors = rng.normal(size=(2, 24, 60))
    y, weights = x * (1 + group) + errors + group, rng.uniform(0.5, 2, (24, 60))
    group[0], group[1, 4:], group[2, 0], group[3, 40:] = 0, 0, n_groups, -1
    x[4, group[4] == 1], x[5, 7], x[6, ::5] = 0.1, np.inf, np.nan
    y[7], y[8] = 0.1 + 0.3 * x[7], np.nan
    weights[9, 0], weights[10, :9] = -1, 0
    x[11] *= 1e-160 if jax.enable_x64.value else 1e-21  # Its squares are subnormal.
    return (x, y, group), weights


def agree(call, precision):
    with jaxreg.engine("numpy"):
        evaluated = call()
    with jaxreg.engine("xla"):
        compiled = call()
    assert jax.tree.structure(evaluated) == jax.tree.structure(compiled)
    for ours, theirs in zip(jax.tree.leaves(evaluated), jax.tree.leaves(compiled)):
        assert (type(ours), jax.typeof(ours)) == (type(theirs), jax.typeof(theirs))
    expected = public_leaves(compiled)
    for path, leaf in public_leaves(evaluated).items():
        if ".moments" in path:  # Infinity times a rounding error has either sign, or is NaN.
            leaf, expected[path] = (
                np.where(np.isfinite(a), a, np.nan) for a in (leaf, expected[path])
            )
        if leaf.dtype.kind == "f":
            tolerance = TOLERANCE[precision]
            np.testing.assert_allclose(
                leaf, expected[path], tolerance, tolerance / 100, err_msg=path
            )
        else:
            np.testing.assert_array_equal(leaf, expected[path], path)


def calls(seed):
    (data, weights), j = awkward(seed), jaxreg
    x, y, group = data
    both, p = np.stack([x, weights], -1), np.append(weights[12:] / 2, [0, 1, 2, np.nan])
    df = 1 / (p + 0.01) ** 3 + 1
    with j.engine("numpy"):
        fit, wide = j.fit(*data), j.fit_multiple(both, y, group)
    of_a_fit = ["adjusted_means", "ancova", "average_distance", "nested_models", "safer_ancova"]
    of_a_fit += [
        "relative_potency",
        "slope_difference",
        *(name for name in j.__all__ if name.startswith("equal_")),
    ]

    def with_members(region, points):
        return region, region.contains(points)

    return {
        **{name: lambda name=name: getattr(j, name)(fit) for name in of_a_fit},
        "fit": lambda: (result := j.fit(*data), result.x_min),
        "fit_multiple": lambda: j.fit_multiple(both, y, group),
        "fit_curve": lambda: j.summarize(j.fit_curve(*data, knots=2)),
        "fit_focal": lambda: j.summarize(j.fit_focal(x, y, weights)),
        "common_slope": lambda: j.common_slope(fit),
        "predict": lambda: j.predict(fit, 1.0),
        "equivalence": lambda: j.equivalence(j.ancova(fit, alternative="less"), 1.0),
        "contrast": lambda: j.contrast(fit, [0.5, 0.5], at=1.0),
        "shrink_variances": lambda: j.shrink_variances(fit),
        "fit_segments": lambda: j.fit_segments(*data, np.arange(60) // 30, n_segments=2),
        "fit_summary": lambda: j.fit_summary(
            count=[9, 20],
            x_mean=x[:, :2],
            x_sd=weights[:, :2],
            y_mean=1,
            y_sd=2,
            correlation=y[:, :2] / 4,
        ),
        "pool_effects": lambda: j.pool_effects(y, weights),
        "studentized_range_sf": lambda: distributions.studentized_range_sf(5 * p, 4, df),
        "studentized_range_isf": lambda: distributions.studentized_range_isf(p / 2, 4, df[::-1]),
        "merge": lambda: j.merge(*[j.fit(*data, covariance="pooled")] * 2),
        "compare": lambda: j.compare(*data),
        "summarize": lambda: j.summarize(fit),
        "difference": lambda: j.difference(fit, x[:3, :1]),
        "band": lambda: j.band(fit, x[:, :9], within=(-1.0, weights[:, 0])),
        "tally": lambda: j.tally(fit, x),
        "johnson_neyman": lambda: with_members(j.johnson_neyman(wide), both[:, 0]),
        "crossing_point": lambda: with_members(j.crossing_point(fit), x.T),
        "linearity": lambda: j.linearity(*data),
        "adjust_pvalues": lambda: [j.adjust_pvalues(p, method=m) for m in ("holm", "bh", "by")],
        "power": lambda: j.power("equal_slopes", n=20, slope=y[12:, :2]),
        "sample_size": lambda: j.sample_size("equal_slopes", slope=[[0, 0], [0, 0.5], [0, 2]]),
        "mean_square_errors": lambda: j.mean_square_errors(n=[9, 20], x_mean=y[12:, :2]),
        "t_sf": lambda: distributions.t_sf(np.log(p[:-4] + 0.3) * 3, df[:-4]),
        "t_isf": lambda: distributions.t_isf(p, df[::-1]),
        "f_sf": lambda: distributions.f_sf(3 * p, df, df[::-1]),
        "f_isf": lambda: distributions.f_isf(p, df, 7),
        "noncentral_f_sf": lambda: distributions.noncentral_f_sf(4.0, 2, df, 9 * p),
    }


def drawing_calls():
    """Those that are traced for each engine apart."""
    ((x, y, group), _), j, key = awkward(0), jaxreg, jax.random.key(7)
    x, y, group, few = x[4:14], y[4:14], group[4:14], {"n_resamples": 99}
    small = x[:, :7], y[:, :7].round(1), x[:, 7:15].round(1), y[:, 7:15]
    large = x[-1, :50], y[-1, :50], x[-2, :50], y[-2, :50]
    gap = j.slope_difference
    return {
        "bootstrap": lambda: j.bootstrap(key, gap, x, y, group, interval="studentized", **few),
        "bootstrap_band": lambda: j.bootstrap_band(key, x[-1], y[-1], group[-1], x[0, :3], **few),
        "permutation_test": lambda: j.permutation_test(key, x, y, group, **few),
        "westfall_young": lambda: j.westfall_young(key, x[-1], y, group[-1], **few),
        "simulate": lambda: j.simulate(key, n=(3, 4), n_datasets=5, errors="t5"),
        "potthoff_bound": lambda: j.potthoff_bound(*large[::2], method="stratified", key=key),
        "potthoff_intercepts": lambda: j.potthoff_intercepts(*small, ties="random", key=key),
        "potthoff_slopes": lambda: j.potthoff_slopes(*large),
        "potthoff_matrix": lambda: j.potthoff_matrix(*small[::2], block=np.s_[3:40, 20:30]),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", drawing_calls())
def test_a_seed_gives_the_same_on_either_engine(name):
    agree(drawing_calls()[name], "float64")


def test_small_resamplings_and_rank_tests_compile_nothing(compilations):
    every = drawing_calls()
    compilations.clear()  # Making the key compiles.
    for name in ("bootstrap", "permutation_test", "simulate", "potthoff_slopes"):
        every[name]()
    assert not compilations


def test_time_spent_sorting_counts_against_compiling():
    """Unless the program is for NumPy alone. XLA's own then counts in place of sorting."""
    values = operand(np.random.default_rng(0).normal(size=10**5), 1)

    def seconds_counted():
        with jaxreg.engine("numpy"):
            engine.run_to_host(jax.numpy.sort, values=values)
        return traces.Batch(jax.numpy.sort, {"values": values}).trace.latest.seconds

    assert min(seconds_counted() for _ in range(3)) == 0
    with platforms.tracing_for(platforms.NUMPY):
        assert seconds_counted() > 0


def test_every_function_is_compared():
    public = {name for name in jaxreg.__all__ if inspect.isfunction(getattr(jaxreg, name))}
    compared = {*calls(0), *drawing_calls()}
    assert compared == (public - ONLY_XLA - NOT_ARRAY_FUNCTIONS) | {*distributions.__all__}


@pytest.mark.slow
@pytest.mark.parametrize("part", range(6))
def test_the_engines_agree_on_every_function(part, precision):
    for seed in range(3):
        for call in list(calls(seed).values())[part::6]:
            agree(call, precision)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "negative_binomial"])
def test_the_engines_agree_on_generalised_models(family, precision):
    (x, y, group), weights = awkward(0)
    y = np.where(np.isnan(y), y, y > 1 if family == "binomial" else np.floor(np.exp(y / 2)))
    agree(lambda: jaxreg.compare(x, y, group, weights=weights, family=family), precision)


@pytest.mark.slow
def test_the_engines_agree_on_a_mixed_model():
    (x, y, group), weights = awkward(0)
    model = {"weights": weights, "cluster": np.arange(x.shape[-1]) % 6, "random": "slope"}
    agree(lambda: jaxreg.slope_difference(jaxreg.fit(x, y, group, **model)), "float64")


@pytest.mark.slow
@pytest.mark.parametrize(
    "covariance", ["robust", "pooled", "separate", "HC0", "HC1", "HC2", "HC3", "CR1", "CR3"]
)
def test_the_engines_agree_under_every_covariance(covariance, precision):
    for seed in range(3):
        data, weights = awkward(seed, 3)
        controls = np.random.default_rng(seed + 9).normal(size=(60, 2))
        options = {"n_groups": 3, "weights": weights, "adjust": controls, "covariance": covariance}
        options |= {"cluster": np.arange(60) // 4} if covariance.startswith("CR") else {}

        def call(data=data, options=options):
            fit = jaxreg.fit(*data, **options)
            if covariance in ("HC0", "HC1", "HC2", "CR1"):  # Past the fit, another has the program.
                return fit
            return fit, jaxreg.equal_lines(fit), jaxreg.ancova(fit), jaxreg.johnson_neyman(fit)

        agree(call, precision)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tukey", "dunnett"])
def test_the_engines_agree_over_pairs(method, precision):
    with jaxreg.engine("numpy"):
        fit = jaxreg.fit(*awkward(0, 3)[0], n_groups=3)
    agree(lambda: jaxreg.ancova(fit, simultaneous=method), precision)


@pytest.mark.slow
def test_the_engines_agree_on_an_analysis():
    data = pd.DataFrame(jaxreg.datasets.hsb82()).groupby("school").head(16)[:200]
    options = {"by": "school", "at": [0, 1], "bootstrap": 99, "potthoff": True, "tally": True}
    found = []
    for name in ("numpy", "xla"):
        with jaxreg.engine(name):
            analysis = jaxreg.analyze(data, y="math", x="ses", group="sex", **options)
            found.append([analysis.table, analysis.lines, analysis.differences])
    for evaluated, compiled in zip(*found):
        pd.testing.assert_frame_equal(evaluated, compiled, rtol=1e-7, atol=1e-9)


def test_results_have_the_types_that_jit_gives(precision):
    data, _ = awkward(0)
    for call in (jaxreg.compare, lambda x, y, _: distributions.t_sf(x.astype("float32"), 3)):
        with jaxreg.engine("numpy"):
            evaluated = jax.tree.leaves(call(*data))
        traced = jax.tree.leaves(jax.make_jaxpr(call)(*data).out_avals)
        assert all(isinstance(leaf, jax.Array) for leaf in evaluated)
        assert [(a.shape, a.dtype) for a in evaluated] == [(a.shape, a.dtype) for a in traced]


def test_a_result_does_not_share_memory_with_its_input():
    fit, at = jaxreg.fit(*two_groups(0)), np.ones(64)
    result = jaxreg.difference(fit, at)
    at[:] = 2
    close(result.at, 1)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.uint32, np.uint64, np.int16])
def test_padding_is_left_out_whatever_the_type_of_the_codes(dtype):
    x, y, group = two_groups(0)
    same(jaxreg.fit(x, y, group.astype(dtype)), jaxreg.fit(x, y, group))


def test_small_work_compiles_nothing(compilations, tmp_path):
    # Other tests' calls would count towards a compilation.
    traces._trace.cache_clear()
    engine._cost_so_far.clear()
    data = jaxreg.datasets.whiteside()
    analysis = jaxreg.analyze(data, y="gas", x="temperature", group="insulation", at=[3])
    assert "56 rows used" in str(analysis)
    assert analysis.models
    assert analysis.plot().size == 2
    for call in calls(0).values():
        call()
    assert compilations == []


@pytest.fixture
def traced(monkeypatch):
    """The programs that the engine traces."""
    programs = []
    monkeypatch.setattr(traces, "translate", lambda j: programs.append(j) or translate(j))
    return programs


@pytest.mark.parametrize("name", ["numpy", "xla"])
def test_new_sizes_do_not_trace_or_compile_the_statistics_again(name, traced, compilations):
    def run(n_datasets, n_rows):
        fit = jaxreg.fit(*two_groups(0, (n_datasets, n_rows)))
        assert jaxreg.band(fit, np.zeros(n_rows)).low.shape == (n_datasets, n_rows)

    with jaxreg.engine(name):
        run(2, 20)
        traced.clear(), compilations.clear()
        for size in range(3, 40):
            run(size, 20 + size)
        assert (traced, compilations) == ([], [])
        jaxreg.fit(*two_groups(0, (2, 70_000)))
    assert len(traced) <= 1  # That is the pass over the rows.
    assert len(compilations) <= 1


def cube(x):
    return x * x * x


def new_function():
    return lambda x: cube(x)


@pytest.fixture
def clock(monkeypatch):
    """By which every run takes 0.3 s, and every compilation would take 1 s."""
    ticks = itertools.count(step=0.3)
    for module in (engine, pacing):
        monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    monkeypatch.setattr(chunks, "paced", iter)
    monkeypatch.setattr(engine, "_LEAST_COMPILING", 1.0)
    monkeypatch.setattr(engine, "_COMPILING_OVER_TRACING", 0)


def test_a_program_is_compiled_when_its_time_with_this_calls_exceeds_that(clock, compilations):
    values, function, counts = operand(np.full(1000, 2.0)), new_function(), []
    for _ in range(10):
        close(engine.run(function, x=values), 8)
        counts.append(len(compilations))
    # First it is compiled for any number of datasets. Then its shapes pay for one of their own.
    assert counts == [0, 0, 0, 1, 1, 1, 1, 1, 2, 2]


def test_its_time_counts_over_all_sizes(clock, compilations):
    function, counts = new_function(), []
    for size in range(2, 9):
        engine.run(function, x=operand(np.ones(size)))
        counts.append(len(compilations))
    assert counts == [0, 0, 0, 1, 1, 1, 1]


def counting(x):
    return jax.lax.scan(lambda total, _: (total + x, None), 0.0, length=50)[0]


def searching(x):
    return jax.lax.while_loop(lambda total: total < 50, lambda total: total + x, 0.0)


@pytest.mark.parametrize(
    ("function", "size", "expected"), [(cube, 10**6, 1), (counting, 1, 50), (searching, 1, 50)]
)
def test_long_work_is_given_up_at_its_first_pace(
    function, size, expected, clock, monkeypatch, compilations
):
    monkeypatch.setattr(chunks, "paced", pacing.paced)
    with jaxreg.engine("numpy"):
        close(engine.run(lambda x: function(x), x=operand(np.ones(size))), expected)
    assert not compilations
    close(engine.run(lambda x: function(x), x=operand(np.ones(size))), expected)
    assert len(compilations) == 1


def test_what_the_evaluator_does_not_know_goes_to_xla(monkeypatch, compilations):
    monkeypatch.setattr(traces, "translate", translate)
    values = operand(np.array([3.0, 4]))
    with jaxreg.engine("numpy"):
        with pytest.warns(RuntimeWarning, match="cannot evaluate lgamma with NumPy"):
            close(engine.run(lambda x: jax.lax.lgamma(x), x=values), np.log([2, 6]))
        assert len(compilations) == 1
        close(engine.run(lambda x: jax.lax.lgamma(x + 1), x=values), np.log([6, 24]))  # Only once


def test_transformations_and_other_devices_keep_to_xla():
    x, y, group = two_groups(0)
    device = jax.devices("cpu")[1]
    with jaxreg.engine("numpy"):
        fit = jaxreg.fit(x, y, group)
        assert jaxreg.fit(jax.device_put(x, device), y, group).slope.devices() == {device}
        with jax.default_device(device):
            assert jaxreg.fit(x, y, group).slope.devices() == {device}
        same(jax.jit(lambda: jaxreg.equal_lines(fit))(), jaxreg.equal_lines(fit))


def test_an_unknown_engine():
    with pytest.raises(ValueError, match="'auto', 'numpy', 'xla'; got 'jax'"):
        jaxreg.engine("jax")


def test_tracing_is_seen_under_every_transformation():
    seen = []

    def look(x):
        seen.append(is_tracing())
        return x

    for transform in (jax.jit, jax.vmap, jax.jacfwd, jax.make_jaxpr):
        transform(lambda x: look(x))(np.ones(2))
    jax.jit(lambda: look(1.0))()  # No argument is a tracer here.
    assert (seen, is_tracing()) == ([True] * 5, False)


@pytest.mark.parametrize("name", ["numpy", "xla"])
def test_64_bit_codes_are_not_wrapped_in_a_float32_program(name):
    x, y, group = two_groups(0)
    group = group.astype(np.int64)
    group[0, 0] = 2**32
    with jaxreg.engine(name):
        fit = jaxreg.fit(x.astype("float32"), y.astype("float32"), group)
    assert (fit.status[:2].tolist(), fit.slope.dtype) == ([jaxreg.Status.INVALID_INPUT, 0], "f4")
