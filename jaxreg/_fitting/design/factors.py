"""Factors as integer codes: `cluster` and `absorb`, and the `covariance` that they allow."""

from typing import cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
from typing_extensions import TypeAliasType

from jaxreg._core import checks
from jaxreg._core.choices import Covariance
from jaxreg._core.result import Result, static
from jaxreg._core.text import option
from jaxreg._core.types import AnyArray, ArrayLike
from jaxreg._runtime.engine import is_on_host
from jaxreg._runtime.padding import padded_length

CLUSTERED = ("CR1", "CR3")
REML = "REML"
"""A mixed model's own covariance, which "pooled" means there."""
COVARIANCES = get_args(Covariance)
MAX_DUMMY_LEVELS = 500
"""Of all the absorbed factors but the largest. Their cost grows with the square of this."""
Absorb = TypeAliasType("Absorb", ArrayLike | tuple[ArrayLike, ...] | None)
LevelCounts = int | tuple[int, ...] | None


class Factor(Result):
    """A factor: each row's cluster or level, as a code below `count`. Some may be unused."""

    codes: AnyArray
    count: int = static()


def checked_covariance(covariance: str | None, is_clustered: bool, is_mixed: bool = False) -> str:
    """The estimator that a user's name stands for in this design."""
    name = (
        REML
        if covariance == REML and is_mixed
        else checks.option("covariance", covariance or "robust", COVARIANCES)
    )
    if is_mixed:
        return _mixed_covariance(name, is_clustered)
    if is_clustered and name == "robust":
        return "CR3"
    if is_clustered and name not in CLUSTERED:
        raise ValueError(
            f"{option('covariance', name)} takes the rows to be independent, and would ignore "
            f'{option("cluster")}. Leave it out, which means "CR3", or use "CR1".'
        )
    if name in CLUSTERED and not is_clustered:
        raise ValueError(
            f"{option('covariance', name)} needs {option('cluster')}, to say which rows belong "
            "together."
        )
    return name


def _mixed_covariance(name: str, is_clustered: bool) -> str:
    if not is_clustered:
        raise ValueError(
            f"{option('random')} needs {option('cluster')}, to say which rows share their random "
            "effects, as a subject's do."
        )
    if name not in ("robust", "CR3", "pooled", REML):
        raise ValueError(
            f"{option('covariance', name)} cannot be used with {option('random')}. Leave it out, "
            f"for errors that allow any variances, or use {option('covariance', 'pooled')} for the "
            "model's own."
        )
    return "pooled" if name in ("pooled", REML) else "CR3"


def largest_code(codes: AnyArray) -> int:
    if is_on_host(codes) or isinstance(codes, np.ndarray):
        return int(np.max(np.asarray(codes)))
    with jax.ensure_compile_time_eval():
        return int(codes.max())


def checked_count(name: str, codes: AnyArray, count: object, count_name: str = "") -> int:
    """The argument n_<name>s, which must be above every code that can be seen."""
    count = checks.count(count_name := count_name or f"n_{name}s", count)
    if codes.size and not checks.is_traced(codes) and (largest := largest_code(codes)) >= count:
        raise ValueError(f"{name} holds the code {largest}, so {count_name}={count} is too few.")
    return count


def checked_clusters(cluster: ArrayLike | None, n_clusters: int | None) -> Factor | None:
    if cluster is None:
        if n_clusters is not None:
            raise ValueError("n_clusters needs cluster, to say which rows belong together.")
        return None
    codes: AnyArray = checks.codes("cluster", cluster)
    if n_clusters is not None:
        return Factor(codes, checked_count("cluster", codes, n_clusters))
    if checks.is_traced(codes):
        raise ValueError("Under jit or vmap the clusters cannot be counted. Pass n_clusters too.")
    clusters = _counted(codes, is_exact=False)
    return clusters._replace(count=padded_length(clusters.count))


def listed_factors(absorb: Absorb) -> tuple[ArrayLike, ...]:
    """A tuple of arrays is several factors. A list of them could as well be several datasets."""
    if absorb is None:
        return ()
    if not isinstance(absorb, tuple | list) or (len(absorb) and np.isscalar(absorb[0])):
        return (cast(ArrayLike, absorb),)
    if isinstance(absorb, list):
        raise TypeError(
            "absorb got a list of arrays. Pass a tuple for several factors, or one array whose "
            "leading axes are datasets."
        )
    return absorb


def checked_absorbed(absorb: Absorb, n_levels: LevelCounts) -> tuple[Factor, ...]:
    """With the largest factor first."""
    codes = [checks.codes("absorb", factor) for factor in listed_factors(absorb)]
    if n_levels is None:
        if checks.is_traced(codes):
            raise ValueError("Under jit or vmap the levels cannot be counted. Pass n_levels too.")
        factors = [_counted(factor, len(codes) > 1) for factor in codes]
    else:
        counts = n_levels if isinstance(n_levels, tuple | list) else (n_levels,)
        if len(counts) != len(codes):
            raise ValueError(
                f"n_levels needs a number for each factor in absorb, which has {len(codes)}; got "
                f"{n_levels!r}."
            )
        factors = [
            Factor(factor, checked_count("absorb", factor, count, "n_levels"))
            for factor, count in zip(codes, counts)
        ]
    factors.sort(key=lambda factor: -factor.count)
    refuse_many_dummies([factor.count for factor in factors], "the factors in absorb")
    if factors and n_levels is None:
        factors[0] = factors[0]._replace(count=padded_length(factors[0].count))
    return tuple(factors)


def refuse_many_dummies(counts: list[int], names: str) -> None:
    if (n_dummies := sum(counts) - max(counts, default=0)) > MAX_DUMMY_LEVELS:
        raise ValueError(
            f"Apart from the largest, {names} have {n_dummies:,} levels. One absorbed factor may "
            f"have any number, and the others {MAX_DUMMY_LEVELS} in all. Merge levels, or leave a "
            "factor out: one whose levels are unions of another's adds nothing to it."
        )


def _counted(codes: AnyArray, is_exact: bool) -> Factor:
    """Gaps between identifiers would waste memory, and among several factors time too."""
    count = largest_code(codes) + 1 if codes.size else 0
    if codes.ndim and count > 2 * codes.shape[-1]:
        codes = ranks(np.asarray(codes))
    elif is_exact and count:
        shifted = np.maximum(np.asarray(codes).astype(np.intp), -1) + 1
        is_seen = np.bincount(shifted.ravel())[1:] > 0
        codes = np.append(-1, is_seen.cumsum() - 1).astype(np.int32)[shifted]
    else:
        return Factor(codes, max(count, 1))
    return Factor(codes, int(codes.max()) + 1)


def ranks(codes: np.ndarray) -> np.ndarray:
    """Each dataset's codes in the same order, but from 0 and without gaps."""
    order = codes.argsort(-1)
    ordered, found = np.take_along_axis(codes, order, -1), np.empty(codes.shape, np.int32)
    is_new = np.ones(codes.shape, bool)
    is_new[..., 1:] = ordered[..., 1:] != ordered[..., :-1]
    np.put_along_axis(found, order, (is_new & (ordered >= 0)).cumsum(-1) - 1, -1)
    return found


def paired(first: Factor, second: Factor) -> Factor:
    """A code for each pair of their codes that occurs, ordered by `first` and then `second`."""
    major, minor = (jnp.clip(f.codes, 0, f.count - 1).astype(jnp.int32) for f in (first, second))
    if (count := first.count * second.count) <= major.size:
        return Factor(major * second.count + minor, count)
    order = jnp.argsort(minor, stable=True)
    order = order[jnp.argsort(major[order], stable=True)]
    is_new = jnp.append(False, (jnp.diff(major[order]) != 0) | (jnp.diff(minor[order]) != 0))
    return Factor(major.at[order].set(jnp.cumsum(is_new, dtype=major.dtype)), major.size)


def may_span_clusters(levels: AnyArray, clusters: AnyArray) -> bool:
    """Whether a level has rows in several clusters, or that cannot be seen."""
    if checks.is_traced((levels, clusters)):
        return True
    levels, clusters = np.broadcast_arrays(np.asarray(levels), np.asarray(clusters))
    is_coded = (levels >= 0) & (clusters >= 0)
    levels, clusters = levels[is_coded].astype(np.intp), clusters[is_coded]
    home = np.zeros(levels.max(initial=0) + 1, clusters.dtype)
    home[levels] = clusters
    return bool((home[levels] != clusters).any())
