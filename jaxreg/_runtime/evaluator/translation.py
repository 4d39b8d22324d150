"""From a jaxpr to a `Program`: calls are inlined, constants folded and repeats computed once."""

import functools
import inspect
import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxreg._runtime.evaluator import indexing, keys, primitives
from jaxreg._runtime.evaluator.pacing import timed_sort
from jaxreg._runtime.evaluator.primitives import (
    Operation,
    UnsupportedError,
    dtype_of,
    require,
    shape_of,
    unchanged,
)
from jaxreg._runtime.evaluator.program import (
    Program,
    Step,
    Values,
    Widest,
    at_once,
    branched,
    flushed,
    in_turn,
    side_by_side,
    while_going,
)

_RULES = primitives.RULES | indexing.RULES | keys.RULES
_HINTS = frozenset({"accuracy", "out_dtype", "out_sharding", "sharding"})
"""Parameters that mean nothing while they are None."""
_CALLS = {
    "custom_jvp_call": ("call_jaxpr", {"jvp_jaxpr_fun", "num_consts", "symbolic_zeros"}),
    "custom_vmap_call": ("call", {"rule", "in_tree", "out_tree"}),
    "jit": (
        "jaxpr",
        {"in_shardings", "out_shardings", "in_layouts", "out_layouts", "donated_invars"}
        | {"ctx_mesh", "name", "keep_unused", "inline", "compiler_options_kvs"},
    ),
}
"""Each call's parameter that holds its body, and those that do not change its values."""
_COMPOSITE = "call_hi_primitive"
"""It stands for a function, such as `searchsorted`, that JAX writes out only when it compiles."""
_FEWEST_SIDE_BY_SIDE = 16


def translate(jaxpr: ClosedJaxpr) -> Program:
    """Raises `UnsupportedError` unless every primitive and parameter is known."""
    n_arguments = len(jaxpr.jaxpr.invars)
    builder = _Builder(n_arguments)
    with np.errstate(all="ignore"):
        outputs = builder.inline(jaxpr, range(n_arguments))
    return Program(builder.steps, builder.constants, outputs)


class _Builder:
    def __init__(self, n_arguments: int) -> None:
        self.steps: list[Step] = []
        self.constants: list[np.ndarray | None] = [None] * n_arguments
        """Each slot's value, if it is known already."""
        self._slots_of: dict[Hashable, Sequence[int]] = {}

    def inline(self, closed: ClosedJaxpr, arguments: Sequence[int]) -> list[int]:
        """Add a jaxpr's steps, and return the slots of its results."""
        jaxpr = closed.jaxpr
        slots = dict(zip(jaxpr.invars, arguments))
        for variable, value in zip(jaxpr.constvars, closed.consts):
            slots[variable] = self._constant(value, variable)

        def slot_of(atom: primitives.Atom) -> int:
            return self._constant(atom.val, atom) if isinstance(atom, Literal) else slots[atom]

        for equation in jaxpr.eqns:
            inputs = tuple(map(slot_of, equation.invars))
            slots.update(zip(equation.outvars, self._results(equation, inputs)))
        return list(map(slot_of, jaxpr.outvars))

    def _new_slot(self, value: np.ndarray | None = None) -> int:
        self.constants.append(value)
        return len(self.constants) - 1

    def _constant(self, value: object, variable: primitives.Atom) -> int:
        if not isinstance(dtype_of(variable), np.dtype):
            raise UnsupportedError(f"a constant of type {dtype_of(variable)}", value)
        return self._known(np.asarray(value, dtype_of(variable))[..., None])

    def _known(self, array: np.ndarray) -> int:
        if array.size > 1:
            return self._new_slot(array)
        key = array.dtype, array.shape, array.tobytes()
        if key not in self._slots_of:
            self._slots_of[key] = [self._new_slot(array)]
        return self._slots_of[key][0]

    def _results(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> Sequence[int]:
        name, parameters = equation.primitive.name, equation.params
        if name in _CALLS:
            body, harmless = _CALLS[name]
            require(parameters.keys() - harmless == {body}, equation)
            key: Hashable = (parameters[body], inputs)
            if key not in self._slots_of:
                self._slots_of[key] = self.inline(parameters[body], inputs)
        else:
            key = (name, inputs, *parameters.items())
            if key not in self._slots_of and name == _COMPOSITE:
                self._slots_of[key] = self.inline(_expanded(equation), inputs)
            elif key not in self._slots_of:
                self._slots_of[key] = self._add(equation, inputs)
        return self._slots_of[key]

    def _add(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> Sequence[int]:
        outvars = equation.outvars
        if all(0 in shape_of(variable) for variable in outvars):
            return [self._constant(np.zeros(shape_of(empty)), empty) for empty in outvars]
        operation, widest = _operation(equation)
        if operation is unchanged:
            return inputs
        has_several = equation.primitive.multiple_results
        known = [value for slot in inputs if (value := self.constants[slot]) is not None]
        if len(known) == len(inputs):
            folded = flushed(operation, known)
            return list(map(self._known, folded if has_several else [folded]))
        outputs = tuple(self._new_slot() for _ in outvars)
        self.steps.append(Step(operation, inputs, outputs if has_several else outputs[0], widest))
        return outputs


def _expanded(equation: JaxprEqn) -> ClosedJaxpr:
    """A composite in plain primitives, as XLA would get it."""
    require(hasattr(equation.primitive, "to_lojax"), equation)
    expand = partial(equation.primitive.to_lojax, **equation.params)  # type: ignore[attr-defined]
    return jax.make_jaxpr(expand)(*(variable.aval for variable in equation.invars))


@functools.cache
def _accepts(rule: primitives.Rule, names: tuple[str, ...]) -> bool:
    try:
        inspect.signature(rule).bind(None, **dict.fromkeys(names))
    except TypeError:
        return False
    return True


def _operation(equation: JaxprEqn) -> tuple[Operation, Widest]:
    name = equation.primitive.name
    parameters = {
        key: value
        for key, value in equation.params.items()
        if value is not None or key not in _HINTS
    }
    if name in _NESTED:
        require(_accepts(_NESTED[name], tuple(parameters)), equation)
        return _NESTED[name](equation, **parameters)
    require(name in _RULES and _accepts(_RULES[name], tuple(parameters)), equation)
    operation = _RULES[name](equation, **parameters)
    return timed_sort(operation) if name == "sort" else operation, partial(_widest_of, equation)


def _widest_of(equation: JaxprEqn, differ: tuple[bool, ...]) -> int:
    """What is only read from, by a gather or a slice, need not be in the cache."""
    read = [array for array, differs in zip(equation.invars, differ) if differs]
    if equation.primitive.name in ("gather", "dynamic_slice"):
        read = []
    return max(math.prod(shape_of(array)) for array in (*read, *equation.outvars))


def _carried(differ: tuple[bool, ...], start: int, stop: int) -> tuple[bool, ...]:
    """What a loop carries, in these of its arguments, comes to differ if anything does."""
    return tuple(any(differ) if start <= i < stop else flag for i, flag in enumerate(differ))


class _Loop(NamedTuple):
    """A scan, whose arguments are those that are fixed, then carried, then scanned over."""

    body: ClosedJaxpr
    length: int
    is_reversed: bool
    n_fixed: int
    n_carried: int

    @staticmethod
    def of(equation: JaxprEqn) -> "_Loop":
        given = equation.params
        # JAX has two ways to describe the arguments, by version.
        known = {"num_consts", "num_carry", "ft_in", "ft_out"}
        require(given.keys() - known == {"jaxpr", "length", "reverse", "unroll"}, equation)
        require(given["length"] > 0, equation)
        require(len(given["jaxpr"].jaxpr.outvars) == len(equation.outvars), equation)
        if "ft_in" in given:
            n_fixed, n_carried, _ = map(len, given["ft_in"].unpack())
        else:
            n_fixed, n_carried = given["num_consts"], given["num_carry"]
        return _Loop(given["jaxpr"], given["length"], given["reverse"], n_fixed, n_carried)

    @property
    def n_kept(self) -> int:
        return self.n_fixed + self.n_carried

    @property
    def turns(self) -> range:
        return range(self.length)[:: -1 if self.is_reversed else 1]


def _scan(equation: JaxprEqn, **parameters: Any) -> tuple[Operation, Widest]:
    loop = _Loop.of(equation)
    body, length, n_kept = translate(loop.body), loop.length, loop.n_kept
    is_map = not loop.n_carried and len(equation.invars) > n_kept
    of_a_turn = body.widest(tuple(i >= n_kept for i in range(len(equation.invars)))) * is_map
    n_together = min(at_once(of_a_turn), length)
    # NumPy's inner loops would run along the turns, which must not be few beside long rows.
    is_map &= n_together >= min(_FEWEST_SIDE_BY_SIDE, of_a_turn // 64)

    def scan(*values: np.ndarray) -> Values:
        fixed, carry, scanned = (
            values[: loop.n_fixed],
            values[loop.n_fixed : n_kept],
            values[n_kept:],
        )
        if is_map and n_together > max(value.shape[-1] for value in values):
            return side_by_side(body, n_together, fixed, scanned)
        return in_turn(body, loop.turns, fixed, carry, scanned)

    def widest(differ: tuple[bool, ...]) -> int:
        if is_map:
            return of_a_turn * n_together
        return body.widest(_carried(differ, loop.n_fixed, n_kept))

    return scan, widest


def _while(
    equation: JaxprEqn,
    *,
    cond_jaxpr: ClosedJaxpr,
    cond_nconsts: int,
    body_jaxpr: ClosedJaxpr,
    body_nconsts: int,
) -> tuple[Operation, Widest]:
    condition, body = translate(cond_jaxpr), translate(body_jaxpr)
    n_fixed = cond_nconsts + body_nconsts

    def loop(*values: np.ndarray) -> Values:
        for_condition, for_body = values[:cond_nconsts], values[cond_nconsts:n_fixed]
        return while_going(condition, for_condition, body, for_body, values[n_fixed:])

    def widest(differ: tuple[bool, ...]) -> int:
        return body.widest(_carried(differ[cond_nconsts:], body_nconsts, len(differ)))

    return loop, widest


def _cond(equation: JaxprEqn, *, branches: Sequence[ClosedJaxpr]) -> tuple[Operation, Widest]:
    programs = list(map(translate, branches))

    def widest(differ: tuple[bool, ...]) -> int:
        return max(program.widest(differ[1:]) for program in programs)

    return partial(branched, programs), widest


class _ScalarBuilder(_Builder):
    """For a function of scalars. With its loops written out, it is nothing but arithmetic."""

    def _add(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> Sequence[int]:
        if equation.primitive.name != "scan":
            require(not any(map(shape_of, (*equation.invars, *equation.outvars))), equation)
            return super()._add(equation, inputs)
        loop = _Loop.of(equation)
        fixed, carry = inputs[: loop.n_fixed], list(inputs[loop.n_fixed : loop.n_kept])
        scanned: list[Any] = [self.constants[slot] for slot in inputs[loop.n_kept :]]
        require(len(equation.outvars) == loop.n_carried, equation)
        require(all(values is not None for values in scanned), equation)
        for i in loop.turns:
            turn = [self._known(values[i]) for values in scanned]
            carry = self.inline(loop.body, [*fixed, *carry, *turn])
        return carry


@functools.lru_cache(maxsize=64)
def _scalar_program(function: Callable[..., jax.Array], dtypes: tuple, is_x64: bool) -> Program:
    """It needs no axis of datasets, so it takes NumPy's scalars as well as flat arrays."""
    jaxpr = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct((), dtype) for dtype in dtypes))
    builder = _ScalarBuilder(len(dtypes))
    outputs = builder.inline(jaxpr, range(len(dtypes)))
    constants = [None if value is None else value.flat[0] for value in builder.constants]
    return Program(builder.steps, constants, outputs)


def _elementwise(
    equation: JaxprEqn, *, function: Callable[..., jax.Array]
) -> tuple[Operation, Widest]:
    body = _scalar_program(function, tuple(map(dtype_of, equation.invars)), jax.enable_x64.value)
    shape = shape_of(equation.outvars[0])

    def call(*values: np.ndarray) -> np.ndarray:
        full = (*shape, max([value.shape[-1] for value in values]))
        flat = (v.flat[0] if v.size == 1 else np.broadcast_to(v, full).ravel() for v in values)
        return np.reshape(body(*flat)[0], full)

    return call, lambda _: math.prod(shape)


_NESTED: dict[str, Callable[..., tuple[Operation, Widest]]] = {
    "cond": _cond,
    "elementwise": _elementwise,
    "scan": _scan,
    "while": _while,
}
"""The primitives that run a program of their own."""
