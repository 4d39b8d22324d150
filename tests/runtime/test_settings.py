"""jaxreg works under JAX's strict settings, and with any of its generators."""

import jax
import numpy as np
import pytest

import jaxreg
from tests.helpers import at, close, same, two_groups
from tests.runtime.test_engine import calls as direct_calls
from tests.runtime.test_lowering import calls

ROLES = {"y": "y", "x": "x", "group": "group"}


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.slow
def test_every_function_traces_under_strict_promotion(strict):
    def everything(*arguments):
        return jax.tree.leaves([call() for call in calls(*arguments).values()])

    assert jax.eval_shape(everything, *two_groups(0, (3, 40)), jax.random.key(0))


@pytest.mark.slow
def test_direct_calls_and_gradients_under_strict_promotion(strict):
    with jaxreg.engine("numpy"):
        for call in direct_calls(0).values():
            call()
    x, y, group = at(two_groups(0), 0)

    def edge(y):
        fit = jaxreg.fit(x.astype("float32"), y, group, covariance="separate")
        return jaxreg.johnson_neyman(fit).low + jaxreg.ancova(fit).low

    assert jax.eval_shape(jax.grad(edge), y).shape == y.shape


@pytest.mark.parametrize("name", ["numpy", pytest.param("xla", marks=pytest.mark.slow)])
def test_analyze_under_strict_settings(name, strict):
    with jax.debug_nans(True), jax.debug_infs(True), jaxreg.engine(name):
        roles = {"y": "math", "x": "ses", "group": "sex", "by": "minority"}
        assert "slopes differ in neither subgroup" in str(
            jaxreg.analyze(jaxreg.datasets.hsb82(), **roles)
        )


def slopes(fit):
    return fit.slope


@pytest.mark.slow
@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_blocks_do_not_change_the_answer_with_other_generators(generator):
    def limits(seed, block_size):
        key, options = (
            jax.random.key(seed, impl=generator),
            {"n_resamples": 99, "interval": "basic"},
        )
        return jaxreg.bootstrap(
            key, slopes, *at(two_groups(0), 0), block_size=block_size, **options
        )

    same(limits(1, 7), limits(1, 50))
    assert not np.allclose(limits(1, 7).low, limits(2, 7).low)


@pytest.mark.slow
def test_every_function_traces_inside_shard_map():
    def everything(*data):
        found = jax.tree.leaves([call() for call in calls(*data, jax.random.key(0)).values()])
        return [leaf[None] for leaf in found]

    mesh = jax.make_mesh(
        (2,), ("d",), (jax.sharding.AxisType.Auto,), devices=jax.devices("cpu")[:2]
    )
    mapped = jax.shard_map(everything, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))
    assert jax.eval_shape(mapped, *two_groups(0, (16, 40)))


@pytest.mark.slow
def test_a_loop_inside_shard_map_gives_the_same_answer():
    def sizes(slopes):
        return jaxreg.sample_size("equal_slopes", slope=slopes).n

    mesh, slopes = jax.make_mesh((4,), ("d",), (jax.sharding.AxisType.Auto,)), np.eye(4, 2) + [0, 2]
    close(
        jax.jit(jax.shard_map(sizes, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d")))(slopes),
        sizes(slopes),
    )


@pytest.mark.slow
def test_under_a_mesh_and_a_guard_on_transfers():
    data, table = two_groups(0), jaxreg.datasets.rogosa()
    expected, report = jaxreg.ancova(jaxreg.fit(*data)), str(jaxreg.analyze(table, **ROLES))
    with jax.set_mesh(jax.make_mesh((4,), ("d",))):
        given = jax.device_put(data, jax.P("d"))
        with jax.transfer_guard("disallow"):
            found = jaxreg.ancova(jaxreg.fit(*given), alpha=0.05)
            chunked = jaxreg.map_chunks(jaxreg.fit, *data)
            assert str(jaxreg.analyze(table, **ROLES)) == report
    same(found, expected)
    same(jaxreg.ancova(chunked), expected)
