"""The evaluator follows XLA at the edges of each primitive, and refuses what it does not know."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxreg._runtime.evaluator.primitives import UnsupportedError
from jaxreg._runtime.evaluator.program import arithmetic
from jaxreg._runtime.evaluator.translation import translate

RNG = np.random.default_rng(0)
VALUES = RNG.normal(size=(5, 4, 6))
VALUES[0, 0] = [np.nan, np.inf, -np.inf, 1e300, -0.0, 2.5]
INDICES = RNG.integers(-7, 8, (5, 3), np.int32)

CASES = {
    "gather": lambda x, i: (x[i], x[:, i], x[i, i], x[i[0]], x[:, i[1]]),
    "mapped gather": lambda x, i: jax.vmap(lambda row, j: row[j])(x[:3], i),
    "dynamic slice": lambda x, i: lax.dynamic_slice(x, (i[0], i[1]), (2, 3)),
    "scatter": lambda x, i: (x.at[i].add(x[:3]), x.at[:, i].max(1.0), x.at[i[0]].set(x[1])),
    "mapped scatter": lambda x, i: jax.vmap(lambda row, j: row.at[j].min(0.0))(x[:3], i),
    "integers": lambda x, i: (i // 3, i % -2, lax.div(i, i | 1), i >> 1, i.astype("uint32") >> 9),
    "conversion": lambda x, i: ((3 * x).astype("int32"), x.astype(bool), jnp.round(x)),
    "order": lambda x, i: (jnp.argsort(x), jnp.sort(x, 0), x.argmax(1), x.min(0), jnp.sign(x)),
    "running": lambda x, i: (lax.cummin(x, 1, reverse=True), lax.cumsum(i)),
    "shapes": lambda x, i: (x.T.ravel(), jnp.tile(i, (2, 2)), jnp.append(x[::-1], i), x[1::2]),
    "selection": lambda x, i: jnp.select([x > 1, x > 0], [x, -x], 7.0),
    "clamp and powers": lambda x, i: (lax.clamp(-1.0, x, 0.5), x**-1, x**-2, i**3),
    "underflow": lambda x, i: (x * 1e-160) ** 2 > 0,
    "scan": lambda x, i: lax.scan(lambda total, row: (total + row, total * i[0]), 0 * x[1], x),
    "while": lambda x, i: lax.fori_loop(jnp.int32(0), i[0], lambda _, x: x + 1, x),
}


@pytest.mark.parametrize("name", CASES)
def test_primitives_follow_xla(name):
    def function(*arguments):
        return jax.tree.leaves(CASES[name](*arguments))

    program = translate(jax.make_jaxpr(function)(VALUES[0], INDICES[0]))
    compiled = jax.jit(jax.vmap(function))
    for lengths in [(5, 5), (1, 5), (5, 1)]:  # An axis of length 1 is shared by the datasets.
        given = [array[:length] for array, length in zip((VALUES, INDICES), lengths)]
        with arithmetic():
            results = program(*(np.moveaxis(array, 0, -1) for array in given))
        wanted = compiled(*(np.broadcast_to(array, (5, *array.shape[1:])) for array in given))
        for result, expected in zip(results, wanted, strict=True):
            assert result.dtype == expected.dtype
            result = np.broadcast_to(np.moveaxis(result, -1, 0), expected.shape)
            np.testing.assert_allclose(result, expected, 1e-14)


@pytest.mark.parametrize(
    "function",
    [
        jnp.fft.fft,
        lambda x: lax.exp(x, accuracy=lax.Tolerance(rtol=1e-3)),
        lambda x: jnp.take(x, jnp.array([9]), mode="fill"),
        lambda x: lax.scan(lambda a, b: (a + b, a), 0.0, x, reverse=True),
        lambda x: lax.reduce((x, x), (0.0, 0.0), lambda a, b: (a[0] + b[1], a[1] + b[0]), (0,)),
    ],
)
def test_what_is_not_known_is_refused(function):
    with pytest.raises(UnsupportedError):
        translate(jax.make_jaxpr(function)(np.ones(3)))


@pytest.mark.parametrize("function", [lax.neg, jax.jit(lambda x: -x), lambda x: lax.map(abs, x)])
def test_a_new_parameter_is_refused(function):
    jaxpr = jax.make_jaxpr(function)(np.ones(3))
    translate(jaxpr)
    jaxpr.eqns[-1].params["novelty"] = None
    with pytest.raises(UnsupportedError, match="novelty"):
        translate(jaxpr)
