"""Tails and quantiles of t, F and the studentized range, in pure JAX.

Arguments broadcast, degrees of freedom may be fractional or infinite, and every function works
under `jit`, `vmap` and `grad`. An argument outside its domain gives NaN.
"""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxreg._core import checks
from jaxreg._core.batching import operand
from jaxreg._core.types import ArrayLike
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.engine import run
from jaxreg.distributions._largest import range_quantile, range_upper
from jaxreg.distributions._noncentral import noncentral_f_upper
from jaxreg.distributions._quantiles import f_quantile, t_quantile
from jaxreg.distributions._tails import f_upper, t_upper

__all__ = [
    "f_isf",
    "f_sf",
    "noncentral_f_sf",
    "studentized_range_isf",
    "studentized_range_sf",
    "t_isf",
    "t_sf",
]


def _elementwise(function: Callable[..., Array], **arguments: ArrayLike) -> Array:
    checks.same_index(arguments)
    given = {
        name: value if isinstance(value, int | float) else checks.array(name, value)
        for name, value in arguments.items()
    }
    # Python's numbers take the type of the arrays beside them.
    dtype = checks.float_type(*given.values())
    arrays = (np.array(v, dtype) if isinstance(v, int | float) else v for v in given.values())
    operands = {name: operand(array) for name, array in zip(given, arrays)}
    return run(bind(_in_type, function, dtype), **operands)


def _in_type(function: Callable[..., Array], dtype: np.dtype, *values: Array) -> Array:
    return function(*(value.astype(dtype) for value in values))


def t_sf(t: ArrayLike, df: ArrayLike) -> Array:
    """P(T > t) for Student's t.

    Args:
        t: The t ratio.
        df: Degrees of freedom.

    >>> print(f"{t_sf(2.0, 10):.5f}")
    0.03669
    """
    return _elementwise(t_upper, t=t, df=df)


def t_isf(p: ArrayLike, df: ArrayLike) -> Array:
    """The t whose upper tail is p.

    Args:
        p: The upper tail's probability.
        df: Degrees of freedom.

    >>> print(f"{t_isf(0.025, 16):.4f}")
    2.1199
    """
    return _elementwise(t_quantile, p=p, df=df)


def f_sf(f: ArrayLike, df_num: ArrayLike, df_den: ArrayLike) -> Array:
    """P(F > f) for Snedecor's F.

    Args:
        f: The F ratio.
        df_num: The numerator's degrees of freedom.
        df_den: The denominator's.

    >>> print(f"{f_sf(12.893, 1, 52):.5f}")
    0.00073
    """
    return _elementwise(f_upper, f=f, df_num=df_num, df_den=df_den)


def f_isf(p: ArrayLike, df_num: ArrayLike, df_den: ArrayLike) -> Array:
    """The f whose upper tail is p.

    Args:
        p: The upper tail's probability.
        df_num: The numerator's degrees of freedom.
        df_den: The denominator's.

    >>> print(f"{f_isf(0.05, 1, 17):.2f}")
    4.45
    """
    return _elementwise(f_quantile, p=p, df_num=df_num, df_den=df_den)


def noncentral_f_sf(
    f: ArrayLike,
    df_num: ArrayLike,
    df_den: ArrayLike,
    noncentrality: ArrayLike,
    noncentrality_den: ArrayLike | None = None,
) -> Array:
    """P(F > f) for the noncentral F; with `noncentrality_den`, the doubly noncentral F.

    Its error is small in absolute terms, as power calculations need, not in the far tail.

    Args:
        f: The F ratio.
        df_num: The numerator's degrees of freedom.
        df_den: The denominator's.
        noncentrality: That of the numerator's chi-square.
        noncentrality_den: That of the denominator's, if it has one.

    >>> print(f"{noncentral_f_sf(4.0, 1, 20, 9.0):.4f}")
    0.8359
    """
    second = {} if noncentrality_den is None else {"noncentrality_den": noncentrality_den}
    return _elementwise(
        noncentral_f_upper, f=f, df_num=df_num, df_den=df_den, noncentrality=noncentrality, **second
    )


def studentized_range_sf(q: ArrayLike, k: ArrayLike, df: ArrayLike) -> Array:
    """P(Q > q) for the range of k normal means over their standard error, which has df >= 1.

    Args:
        q: The range over the standard error of one mean.
        k: The number of means, two or more.
        df: Degrees of freedom.

    >>> print(f"{studentized_range_sf(3.5, 3, 12):.5f}")
    0.07000
    """
    return _elementwise(range_upper, q=q, k=k, df=df)


def studentized_range_isf(p: ArrayLike, k: ArrayLike, df: ArrayLike) -> Array:
    """The q whose upper tail is p.

    Args:
        p: The upper tail's probability.
        k: The number of means, two or more.
        df: Degrees of freedom.

    >>> print(f"{studentized_range_isf(0.05, 3, 12):.3f}")
    3.773
    """
    return _elementwise(range_quantile, p=p, k=k, df=df)
