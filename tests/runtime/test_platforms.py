"""An accelerator's programs, run on a CPU device that stands in for one."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxreg
from benchmarks.accelerators import compiler
from benchmarks.accelerators.programs import simulating
from jaxreg._core import platforms
from jaxreg._core.batching import operand
from jaxreg._core.sorting import neighbours_at, order_statistics, quantiles
from jaxreg._fitting.moments.grouping import Scattered
from jaxreg._potthoff.quadruples import most_listed
from jaxreg._runtime import engine
from jaxreg._runtime.compilation import store
from jaxreg._runtime.traces import Batch
from jaxreg.distributions._tails import t_upper
from tests.fitting.test_dispatch import outcomes
from tests.helpers import close, same, two_groups

GPU, TPU = platforms.Platform("gpu", 60 * 2**30), platforms.Platform("tpu", 16 * 10**9)
ROLES = {"y": "math", "x": "ses", "group": "sex"}


def slopes(fit):
    return fit.slope


def calls():
    key, (x, y, group) = jax.random.key(0), two_groups(0, (3, 45))
    design, many, codes, *_ = outcomes(0)
    return {
        "outcomes": lambda: jaxreg.fit(design, many, codes)._replace(_state=None),
        "groups": lambda: jaxreg.fit(
            np.tile(x, 4), np.tile(y, 4), np.arange(180) % 20, n_groups=20
        ),
        "segments": lambda: jaxreg.fit_segments(
            x, y, group, np.arange(45) % 3 - 1, n_segments=3, weights=x**2, covariance="HC3"
        ),
        "bootstrap": lambda: jaxreg.bootstrap(key, slopes, x, y, group, n_resamples=9999),
        "permutation": lambda: jaxreg.permutation_test(key, x, y, group, n_resamples=999),
        "potthoff": lambda: jaxreg.potthoff_intercepts(x[0], y[0], x[1, :40], y[1, :40]),
        "screen": lambda: jaxreg.screen(many[9:], many[:3].repeat(30, 0), codes, top=50),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", calls())
def test_an_accelerators_sizes_give_the_same_answers(name):
    expected = calls()[name]()
    with simulating(GPU) as device, jax.default_device(device), jaxreg.engine("xla"):
        same(calls()[name](), expected)


@pytest.mark.slow
def test_a_small_accelerator_takes_several_steps_to_the_same_answer():
    expected = calls()["potthoff"]()
    small = platforms.Platform("gpu", 2**28)
    with simulating(small) as device, jax.default_device(device), jaxreg.engine("xla"):
        assert most_listed() < 990 * 780
        same(calls()["potthoff"](), expected)


@pytest.mark.parametrize("platform", [platforms.CPU, GPU], ids=["cpu", "gpu"])
def test_order_statistics_are_those_of_a_sort(platform, precision):
    rng = np.random.default_rng(0)
    values = np.concatenate([rng.normal(size=90), 1 + rng.integers(0, 9, 60) * 1e-15, [0, -np.inf]])
    values, keep, ranks = values.astype(precision), rng.random(152) < 0.9, np.arange(0, 152, 19)
    with platforms.tracing_for(platform):
        found = jax.jit(lambda *given: order_statistics(*given))(values, keep, ranks)
    np.testing.assert_array_equal(found, np.sort(np.where(keep, values, np.inf))[ranks])


@pytest.mark.parametrize("rank", [0, 300, 10_000])
def test_the_neighbours_at_one_rank_are_those_of_a_sort(rank):
    rng = np.random.default_rng(0)
    values, keep = rng.normal(size=(2, 700)).round(2), rng.random((2, 700)) < 0.9
    found = jax.jit(neighbours_at)(values, keep, np.full((2, 1), rank, np.int32))
    for row, (own, kept) in enumerate(zip(values, keep)):
        expected = np.sort(own[kept]).take([rank, rank + 1], mode="clip")
        np.testing.assert_array_equal([side[row, 0] for side in found], expected)


def test_arrays_choose_the_platform_by_their_device():
    x = np.ones(3, "float32")
    with simulating(TPU) as device, jax.default_device("cpu"):
        assert (platforms.holding(x), platforms.holding(jax.device_put(x, device))) == (
            platforms.CPU,
            TPU,
        )


def test_float64_is_refused_at_once_on_a_tpu(compilations):
    data = two_groups(0)
    with simulating(TPU) as device:
        with pytest.raises(ValueError, match=r"tpu device has no float64\. Pass float32 arrays"):
            jaxreg.compare(*jax.device_put(data, device))
        with jax.default_device(device), pytest.raises(ValueError, match="no float64"):
            jax.jit(jaxreg.potthoff_bound)(data[0], data[1])
        with pytest.raises(ValueError, match='Use precision="float32"'):
            jaxreg.analyze(jaxreg.datasets.hsb82(), **ROLES, device=device, precision="float64")
    assert compilations == []


def test_analyze_on_a_tpu_reads_in_float32_and_ends_on_the_cpu():
    data = pd.DataFrame(jaxreg.datasets.hsb82())
    expected = jaxreg.analyze(data, **ROLES, by="minority").table
    with simulating(TPU) as device:
        table = jaxreg.analyze(data, **ROLES, by="minority", device=device).table
    close(table.ancova_estimate, expected.ancova_estimate, 1e-5)
    assert table.ancova_estimate.dtype == np.float64
    assert not np.array_equal(table.ancova_estimate, expected.ancova_estimate)


def test_a_tpu_without_a_cpu_is_refused_before_a_stream_is_read(monkeypatch):
    def only_a_tpu(backend=None):
        if backend is not None:
            raise RuntimeError(f"Unknown backend {backend}.")
        return [device]

    stream = iter([jaxreg.datasets.hsb82()] * 3)
    with simulating(TPU) as device:
        monkeypatch.setattr(jax, "local_devices", only_a_tpu)
        with pytest.raises(ValueError, match="Set JAX_PLATFORMS=tpu,cpu"):
            jaxreg.analyze(stream, **ROLES, covariance="pooled")
    assert len(list(stream)) == 2  # The first gave the columns' names.


def test_analyze_on_the_cpu_puts_nothing_on_the_default_device(monkeypatch):
    made, key = [], jax.random.key
    monkeypatch.setattr(
        jax.random, "key", lambda seed: made.append(jax.default_device.value) or key(seed)
    )
    data, cpu = jaxreg.datasets.rogosa(), jax.devices("cpu")[0]
    with simulating(GPU) as device, jax.default_device(device):
        jaxreg.analyze(data, y="y", x="x", group="group", bootstrap=99, device="cpu")
    assert made == [cpu]


@pytest.fixture
def sent(monkeypatch):
    """For each call of a compiled program, its largest argument's number of values."""
    sizes, call = [], store.call

    def record(key, function, *arguments):
        sizes.append(max(map(np.size, jax.tree.leaves(arguments))))
        return call(key, function, *arguments)

    monkeypatch.setattr(store, "call", record)
    return sizes


@pytest.mark.parametrize("platform", [GPU, TPU], ids=["gpu", "tpu"])
def test_small_data_compile_nothing_whatever_the_default_device(platform, sent):
    data, roles = jaxreg.datasets.whiteside(), {"y": "gas", "x": "temperature"}
    arrays = [values.astype("float32") for values in two_groups(0)[:2]], two_groups(0)[2]
    expected = jaxreg.analyze(data, **roles, group="insulation").table["ancova_estimate"]
    sent.clear()
    with simulating(platform) as device, jax.default_device(device):
        analysis = jaxreg.analyze(data, **roles, group="insulation")
        assert "56 rows used" in str(analysis)
        effect = jaxreg.ancova(jaxreg.fit(*arrays[0], arrays[1]))
    assert sent == []
    assert effect.estimate.devices() == {device}
    close(analysis.table["ancova_estimate"], expected, 1e-9 if platform == GPU else 1e-5)


def test_an_accelerator_gets_what_is_sent_to_it_or_is_large_and_there_already(sent, monkeypatch):
    p = np.full(100, 0.5)
    monkeypatch.setattr(engine, "_SMALL_DATA", 99)
    with simulating(GPU) as device, jax.default_device(device):
        jaxreg.distributions.t_sf(p, 5)
        jaxreg.distributions.t_sf(jax.device_put(p[:50]), 5)
        assert sent == []
        jaxreg.distributions.t_sf(jax.device_put(p[:50], device), 5)
        assert len(sent) == 1
        jaxreg.distributions.t_sf(jax.device_put(p), 5)
        assert len(sent) == 2


def test_numpy_runs_the_hosts_program_beside_an_accelerator():
    rows = {"x": operand(np.arange(5.0), 1)}
    on_the_cpu = Batch(jax.numpy.sort, rows).trace
    with platforms.tracing_for(GPU):
        assert Batch(jax.numpy.sort, rows).trace is on_the_cpu


def test_each_platform_has_its_own_trace_of_a_tail():
    def traced(platform):
        with platforms.tracing_for(platform):
            return str(jax.make_jaxpr(lambda t: t_upper(t, t))(np.ones(3)))

    assert traced(platforms.CPU) != traced(GPU)


def test_a_named_accelerator_gets_chunks_that_fit_the_work(sent):
    rng, n_rows = np.random.default_rng(0), 70_000
    table = {"x": rng.normal(size=n_rows), "y": rng.normal(size=n_rows)}
    table |= {"g": np.arange(n_rows) % 2, "site": np.arange(n_rows) // 2 % 30}
    roles = {"y": "y", "x": "x", "group": "g", "by": "site"}
    expected = jaxreg.analyze(table, **roles).table["ancova_estimate"]
    sent.clear()
    with simulating(GPU) as device:
        close(jaxreg.analyze(table, **roles, device=device).table["ancova_estimate"], expected)
    rows, *datasets = sent
    assert n_rows <= rows < 4 * n_rows
    assert 30 <= max(datasets) <= 32 * 2 * 2 * 2  # The cross-products of two groups


def test_padding_is_scattered_to_no_cell():
    cell = np.array([1, -1, -1, 0, 2])
    assert Scattered(cell, (2,)).sums([np.ones(5)])[0].tolist() == [1, 1]


def test_a_users_statistic_keeps_its_64_bit_types():
    x, y, group = (values[0] for values in two_groups(0))
    seen = []

    def statistic(fit):
        seen.append(fit.slope.astype("float64").dtype)
        return fit.slope

    call = lambda *rows: jaxreg.bootstrap(jax.random.key(0), statistic, *rows)  # noqa: E731
    result = jax.eval_shape(call, x.astype("float32"), y.astype("float32"), group)
    assert (set(seen), result.low.dtype) == ({np.dtype("float64")}, np.float32)


def test_the_compilers_loops_are_counted():
    def nested(x, turns):
        inner = lambda _, x: jax.lax.fori_loop(0, 5, lambda i, x: x * x + i, x)  # noqa: E731
        return jax.lax.fori_loop(0, turns, lambda _, x: x * x, jax.lax.fori_loop(0, 3, inner, x))

    text = jax.jit(nested).lower(np.ones(2**16), 2).compile().as_text()
    found = compiler.shape_of(text)
    assert (found["steps"], found["open_loops"]) == (3 + 3 * 5, 1)


@pytest.mark.parametrize("size", [7, 600])
def test_quantiles_with_ties_are_numpys(size):
    rng = np.random.default_rng(size)
    values, keep = rng.normal(size=(4, size)).round(1), rng.random((4, size)) < 0.9
    levels = np.array([0, 0.025, 0.31, 0.5, 0.975, 1])
    found = jax.jit(quantiles)(values, keep, np.tile(levels, (4, 1)))
    expected = np.nanquantile(np.where(keep, values, np.nan), levels, 1).T
    np.testing.assert_allclose(found, expected, atol=1e-12)
