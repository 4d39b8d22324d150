"""Every array function lowers for CUDA and TPU. That is not the same as running there."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from benchmarks.accelerators.programs import calls, headlines
from jaxreg import distributions
from jaxreg._core import platforms
from jaxreg._core.algebra import crossprod
from tests.helpers import NOT_ARRAY_FUNCTIONS, close

GPU, TPU = platforms.Platform("gpu", 60 * 2**30), platforms.Platform("tpu", 16 * 10**9)
PORTABLE_CALLS = {"cu_threefry2x32_ffi", "mhlo.erf", "Sharding"}


def faults(text, precision):
    found = set(re.findall(r"custom_call @([\w.]+)", text)) - PORTABLE_CALLS
    found |= {"float64" for _ in re.findall(r"[<x]f64>", text) if precision == "float32"}
    found |= {"variadic sum" for _ in re.findall(r"reducer\(.*\) \(.*\n.*stablehlo\.add", text)}
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    return found | {"reduced precision" for line in products if "HIGHEST" not in line}


def lowered(function, precision, *shapes):
    """As a GPU gets it, for every platform that has the precision."""
    shapes = shapes or [
        *(jax.ShapeDtypeStruct((8, 40), dtype) for dtype in (precision, precision, "int64")),
        jax.random.PRNGKey(0),
    ]
    names = ["cuda", "tpu"] if precision == "float32" else ["cuda"]
    flat = jax.jit(lambda *arguments: jax.tree.leaves(function(*arguments)))
    with platforms.tracing_for(GPU):
        return jax.export.export(flat, platforms=names)(*shapes).mlir_module()


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_every_array_function_lowers(precision):
    """64-bit types are on, and float32 input must keep out of them all the same."""
    names = set()

    def everything(*arguments):
        each = calls(*arguments)
        names.update(name.partition(",")[0] for name in each)
        return [call() for call in each.values()]

    assert faults(lowered(everything, precision), precision) == set()
    public = {name for name in jaxreg.__all__ if inspect.isfunction(getattr(jaxreg, name))}
    assert names == (public - NOT_ARRAY_FUNCTIONS - {"map_chunks"}) | set(distributions.__all__)


def test_float32_stays_float32_on_the_cpu_too():
    x, _, group = shapes = [jax.ShapeDtypeStruct((9, 40), kind) for kind in ("f4", "f4", "i8")]
    for function, arguments in (
        (jaxreg.compare, shapes),
        (lambda *data: jaxreg.equivalence(jaxreg.ancova(jaxreg.fit(*data)), 1.0), shapes),
        (lambda x, group: jaxreg.difference(jaxreg.fit(x[0], x, group[0]), 1.5), (x, group)),
    ):
        assert "f64" not in jax.jit(function).lower(*arguments).as_text()


def loops_of(jaxpr):
    """Each loop's length, or None if its data decide."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            yield None
        elif equation.primitive.name == "scan" and 0 < equation.params["unroll"] < 2:
            yield equation.params["length"]
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from loops_of(inner)


@pytest.mark.parametrize("platform", [GPU, TPU], ids=["gpu", "tpu"])
def test_an_accelerator_gets_few_steps_and_no_hidden_loop(platform):
    for program in filter(lambda program: program.most_steps, headlines("float32")):
        with platforms.tracing_for(platform):
            jaxpr = jax.make_jaxpr(lambda *a, f=program.function: f(*a))(*program.arguments)
        loops = list(loops_of(jaxpr.jaxpr))
        assert None not in loops, program.name
        assert sum(length for length in loops if length > 1) <= program.most_steps, program.name


def test_long_float32_sums_cut_only_matrices_into_runs():
    """Runs with four axes stall the TPU's compiler."""
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 1100, 3), np.float32), rng.random((1100, 5), np.float32)
    product = jax.jit(lambda a, b: crossprod(a, b, 1))
    close(product(a, b), np.einsum("gri,rj->gij", a.astype(float), b), 1e-5)
    assert not re.search(r"<(\d+x){4}", product.lower(a, b).as_text())


def test_few_cells_are_reduced_and_not_scattered():
    def fit(n_segments):
        return lambda x, y, group, _: jaxreg.fit_segments(
            x, y, group, group, n_segments=n_segments, covariance="pooled"
        )

    assert "stablehlo.scatter" not in lowered(fit(1), "float32")
    assert "stablehlo.scatter" in lowered(fit(10_000), "float32")


def test_the_check_catches_what_it_looks_for():
    def faulty(x, y, *_):
        pair = jax.lax.reduce(
            (x, y), (jnp.float32(0),) * 2, lambda a, b: (a[0] + b[0], a[1] + b[1]), (1,)
        )
        return (x @ y.T).astype("float64"), pair

    expected = {"float64", "reduced precision", "variadic sum"}
    assert faults(lowered(faulty, "float32"), "float32") == expected
    with pytest.raises(NotImplementedError, match="callback"):
        lowered(lambda x, *_: jax.pure_callback(abs, x, x), "float32")
