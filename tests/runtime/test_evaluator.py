"""The evaluator follows XLA at the edges of each primitive, and refuses what it does not know."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import subjaxprs

from jaxreg._runtime.evaluator import indexing, primitives, translation
from jaxreg._runtime.evaluator.primitives import UnsupportedError
from jaxreg._runtime.evaluator.program import arithmetic, at_once
from jaxreg._runtime.evaluator.translation import translate

RNG = np.random.default_rng(0)
VALUES = RNG.normal(size=(5, 4, 6))
VALUES[0, 0] = [np.nan, np.inf, -np.inf, 1e300, -0.0, 2.5]
INDICES = RNG.integers(-7, 8, (5, 3), np.int32)


@pytest.fixture(autouse=True)
def the_cpus_xla():
    """A GPU's keeps subnormal numbers, and rounds some functions otherwise."""
    with jax.default_device("cpu"):
        yield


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
    "scan backwards": lambda x, i: lax.scan(lambda a, row: (a + row, a), x[1], x[1:], reverse=True),
    "map": lambda x, i: lax.map(lambda j: (x[j % 4] * j, x[1]), jnp.arange(40) + i[0]),
    "branches": lambda x, i: lax.switch(i[0], [jnp.negative, jnp.abs, lambda x: 2 * x], x),
    "composites": lambda x, i: (jnp.tril_indices(3), jnp.searchsorted(jnp.sort(x[1]), x[2])),
    "two keys": lambda x, i: lax.sort((i % 2, -i, i), num_keys=2),
    "random words": lambda x, i: lax.sort((i.astype("uint32") // 4, i), num_keys=1),
    "random": lambda x, i: [
        draw(jax.random.fold_in(jax.random.split(jax.random.key(i[0]), 3)[2], i[1]), (2, 5))
        for draw in (jax.random.bits, jax.random.normal, partial(jax.random.uniform, dtype="f4"))
    ],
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
        lambda x: jax.random.bits(jax.random.key(0, impl="rbg"), x.shape),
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


def edgy(rng, dtype):
    """Three datasets of 8 x 8 values, of which half are at the type's edges."""
    if dtype == "bool":
        return rng.random((3, 8, 8)) < 0.5
    if "float" in dtype:
        edges, usual = [0, -0.0, 1, -1, 0.5, 2.5, np.inf, -np.inf, np.nan], 3 * rng.normal(size=192)
    else:
        info, usual = np.iinfo(dtype), rng.integers(-9, 70, 192)
        edges = [0, 1, info.max, info.min, -1 if info.min else info.max, info.bits]
    values = np.where(
        rng.random(192) < 0.5, rng.choice(np.array(edges, dtype), 192), usual.astype(dtype)
    )
    return values.reshape(3, 8, 8)


def of_any(a, b):
    ordered = [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge, lax.max, lax.min]
    moved = [a.T, a[::-1], a[1::2], a.ravel(), jnp.tile(a, (1, 2)), jnp.append(a, b), jnp.pad(a, 1)]
    moved += [lax.squeeze(a[:1], [0]), jnp.stack([a, b]), *jnp.split(a, 2), *jnp.unstack(a[:2])]
    casts = [a.astype(kind) for kind in ("bool", "int8", "int32", "uint32", "float32", "float64")]
    others = [
        jnp.where(a > b, a, b),
        a.max(0),
        a.min(1),
        lax.stop_gradient(a),
        lax.optimization_barrier(a),
        jnp.broadcast_to(a, (2, 8, 8)),
    ]
    return [
        *(compare(a, b) for compare in ordered),
        *moved,
        *casts,
        *others,
        (a > b).any(0),
        (a > b).all(1),
    ]


def of_numbers(a, b):
    binary, index = [lax.add, lax.sub, lax.mul, lax.div, lax.rem], lax.iota("int32", 8) * 3 % 11 - 1
    placed = [
        a.at[index].get(mode="clip"),
        a.at[index].add(b),
        a.at[index].max(b),
        a.at[index].min(b),
    ]
    placed += [a.at[2].set(b[0]), lax.dynamic_slice_in_dim(a, index[3], 3)]
    placed += [lax.dynamic_update_slice_in_dim(a, b[:3], index[2], 0)]
    running = [lax.cumsum(a), lax.cummax(a, 1), lax.cummin(a), lax.reduce_sum(a, [0]), jnp.sort(a)]
    others = [lax.square(a), lax.sign(a), a**3, lax.clamp(a.min(), b, a), a.argmax(0), a.argmin(1)]
    return [*(operate(a, b) for operate in binary), *placed, *running, *others]


def of_floats(a, b):
    unary = [lax.abs, lax.neg, lax.ceil, lax.floor, jnp.round, lax.is_finite, lax.sqrt, lax.rsqrt]
    unary += [lax.exp, lax.expm1, lax.log, lax.log1p, lax.cos, lax.tan, lax.atan, lax.erf, lax.erfc]
    unary += [lax.sin, lambda a: lax.erf_inv(a / 4), lambda a: a**0]
    unary += [partial(jnp.searchsorted, jnp.sort(b[0]), side=side) for side in ("left", "right")]
    powers = [lax.pow(a, b), lax.pow(a, lax.iota("int32", 64).reshape(8, 8) % 7 - 3), a**-2]
    bits = lax.bitcast_convert_type(a, f"int{8 * a.dtype.itemsize}")
    both = lax.reduce(
        (a, b),
        (a.dtype.type(0), a.dtype.type(-np.inf)),
        lambda s, t: (s[0] + t[0], lax.max(s[1], t[1])),
        (0,),
    )
    slope = jax.grad(lambda a: (a * a).sum())(a)
    return [
        *(operate(a) for operate in unary),
        *powers,
        lax.atan2(a, b),
        bits,
        both[1],
        slope,
        a @ b,
        jnp.polyval(b[0], a),
    ]


def of_integers(a, b):
    right = lax.shift_right_arithmetic if a.dtype.kind == "i" else lax.shift_right_logical
    signed = [lax.abs(a), lax.neg(a)] if a.dtype.kind == "i" else []
    return [a & b, a | b, a ^ b, ~a, lax.shift_left(a, b), right(a, b), a // b, a % b, *signed]


def uses_of(dtype):
    specific = (
        [] if dtype == "bool" else [of_numbers, of_floats if "float" in dtype else of_integers]
    )
    return lambda a, b: [result for uses in (of_any, *specific) for result in uses(a, b)]


DTYPES = ["bool", "int8", "int32", "int64", "uint32", "float32", "float64"]


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_rule_follows_xla_at_the_edges_of_its_types(dtype):
    rng, function = np.random.default_rng(0), uses_of(dtype)
    program = translate(jax.make_jaxpr(function)(*[edgy(rng, dtype)[0]] * 2))
    compiled, tolerance = jax.jit(jax.vmap(function)), 1e-4 if dtype == "float32" else 1e-12
    for _ in range(10):
        given = edgy(rng, dtype), edgy(rng, dtype)
        with arithmetic():
            results = program(*(np.moveaxis(array, 0, -1) for array in given))
        for i, (result, expected) in enumerate(zip(results, compiled(*given), strict=True)):
            assert result.dtype == expected.dtype, i
            result = np.broadcast_to(np.moveaxis(result, -1, 0), expected.shape)
            if result.dtype.kind == "f":
                np.testing.assert_allclose(result, expected, tolerance, tolerance, err_msg=str(i))
            else:
                np.testing.assert_array_equal(result, expected, str(i))


def test_those_uses_reach_every_rule():
    def names(jaxpr):
        own = {equation.primitive.name for equation in jaxpr.eqns}
        composites = (eqn for eqn in jaxpr.eqns if eqn.primitive.name == translation._COMPOSITE)
        inner = [*subjaxprs(jaxpr), *(translation._expanded(eqn).jaxpr for eqn in composites)]
        return own.union(*map(names, inner))

    traces = (jax.make_jaxpr(uses_of(dtype))(*np.ones((2, 8, 8), dtype)) for dtype in DTYPES)
    reached = set().union(*(names(trace.jaxpr) for trace in traces))
    only_in_later_jax = {"polynomial"}
    assert {*primitives.RULES, *indexing.RULES} - reached <= only_in_later_jax


def test_a_short_map_leaves_the_datasets_side_by_side():
    """A region's scan is one. Taken a dataset at a time, it is a thousand times as slow."""

    def scanned(x):
        return jax.lax.map(lambda turn: jnp.sin(x * turn), jnp.arange(17.0)).sum()

    assert at_once(translate(jax.make_jaxpr(scanned)(1.0)).widest((True,))) > 1000
