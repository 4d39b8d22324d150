"""Every array function lowers for CUDA and TPU. That is not the same as running there."""

import inspect
import re

import jax
import jax.numpy as jnp
import pytest

import jaxreg
from jaxreg import distributions

NOT_ARRAY_FUNCTIONS = {
    "analyze",
    "engine",
    "enable_float64",
    "map_chunks",
    "precision",
    "self_check",
}
PORTABLE_CALLS = {"cu_threefry2x32_ffi", "mhlo.erf", "Sharding"}


def calls(x, y, group, key):
    """Each function's calls, given data of shape (3, 40) and a key."""
    j, both, data = jaxreg, jnp.stack([x, x * x], -1), (x, y, group)
    fit, pair = j.fit(*data), (x[:, :9], y[:, :9], x[:, 9:20], y[:, 9:20])
    welch = j.fit(*data, n_groups=3, adjust=both, weights=x * x, covariance="separate")
    wide = j.fit_multiple(both, y, group, n_groups=3, covariance="HC3")
    of_a_fit = ["adjusted_means", "ancova", "average_distance", "crossing_point", "nested_models"]
    of_a_fit += ["safer_ancova", "slope_difference", *(n for n in j.__all__ if "equal_" in n)]
    return {
        **{name: lambda name=name: getattr(j, name)(fit) for name in of_a_fit},
        "fit": lambda: welch,
        "fit_multiple": lambda: wide,
        "fit_segments": lambda: j.fit_segments(*data, group, n_segments=2, covariance="HC2"),
        "merge": lambda: j.merge(fit, fit),
        "compare": lambda: [j.compare(*data), j.compare(x[0], jnp.tile(y, (3, 1)), group[0])],
        "summarize": lambda: j.summarize(wide),
        "difference": lambda: j.difference(welch, 1.0),
        "band": lambda: j.band(fit, x, within=(0.0, 1.0)),
        "tally": lambda: j.tally(fit, x),
        "johnson_neyman": lambda: j.johnson_neyman(welch).sign(1.0),
        "linearity": lambda: j.linearity(*data),
        "potthoff_bound": lambda: [
            j.potthoff_bound(*pair[::2], method=m) for m in ("dense", "simple")
        ],
        "potthoff_intercepts": lambda: [
            j.potthoff_intercepts(*pair),
            j.potthoff_intercepts(x, y, y, x, key=key, ties="random"),
        ],
        "potthoff_slopes": lambda: j.potthoff_slopes(x, y, y, x),
        "potthoff_matrix": lambda: j.potthoff_matrix(*pair[::2], size=50),
        "bootstrap": lambda: j.bootstrap(key, lambda fit: fit.slope, x[0], y, group[0]),
        "bootstrap_band": lambda: j.bootstrap_band(key, *data, x[0]),
        "permutation_test": lambda: j.permutation_test(key, *data),
        "westfall_young": lambda: j.westfall_young(key, x[0], y, group[0], covariance="pooled"),
        "screen": lambda: j.screen(x, y, group[0], adjust=both[0]),
        "adjust_pvalues": lambda: j.adjust_pvalues(x, method="by"),
        "power": lambda: j.power("ancova", n=20, slope=x[:, :2]),
        "sample_size": lambda: j.sample_size("equal_slopes", slope=x[:, :2]),
        "mean_square_errors": lambda: j.mean_square_errors(n=20, slope=x[:, :2]),
        "simulate": lambda: j.simulate(key, n=(5, 6), slope=x[:, :2], errors="t5"),
        **{
            name: lambda name=name: getattr(distributions, name)(x, y) for name in ("t_sf", "t_isf")
        },
        **{
            name: lambda name=name: getattr(distributions, name)(x, y, x)
            for name in ("f_sf", "f_isf")
        },
        "noncentral_f_sf": lambda: distributions.noncentral_f_sf(x, y, x, y, x),
    }


def faults(text, precision):
    found = set(re.findall(r"custom_call @([\w.]+)", text)) - PORTABLE_CALLS
    found |= {"float64" for _ in re.findall(r"[<x]f64>", text) if precision == "float32"}
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    return found | {"reduced precision" for line in products if "HIGHEST" not in line}


def lowered(function, precision):
    shapes = [jax.ShapeDtypeStruct((3, 40), dtype) for dtype in (precision, precision, "int32")]
    platforms = ["cuda", "tpu"] if precision == "float32" else ["cuda"]
    flat = jax.jit(lambda *arguments: jax.tree.leaves(function(*arguments)))
    return jax.export.export(flat, platforms=platforms)(
        *shapes, jax.random.PRNGKey(0)
    ).mlir_module()


@pytest.mark.slow
def test_every_array_function_lowers(precision):
    names = set()

    def everything(*arguments):
        each = calls(*arguments)
        names.update(each)
        return [call() for call in each.values()]

    assert faults(lowered(everything, precision), precision) == set()
    public = {name for name in jaxreg.__all__ if inspect.isfunction(getattr(jaxreg, name))}
    assert names == (public - NOT_ARRAY_FUNCTIONS) | set(distributions.__all__)


def test_the_check_catches_what_it_looks_for():
    text = lowered(lambda x, y, *_: (x @ y.T).astype("float64"), "float32")
    assert faults(text, "float32") == {"float64", "reduced precision"}
    with pytest.raises(NotImplementedError, match="callback"):
        lowered(lambda x, *_: jax.pure_callback(abs, x, x), "float32")
