"""The arguments `cluster`, `n_clusters` and `covariance`, checked together."""

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxreg._core import checks
from jaxreg._core.result import Result, static
from jaxreg._core.types import AnyArray
from jaxreg._runtime.engine import is_on_host
from jaxreg._runtime.padding import padded_length

CLUSTERED = ("CR1", "CR3")
COVARIANCES = ("pooled", "separate", "HC0", "HC1", "HC2", "HC3", *CLUSTERED)


class Default(str):
    """A covariance that the user did not choose, and which `cluster` therefore replaces."""


POOLED = Default("pooled")


class Clusters(Result):
    """Each row's cluster, as a code below `count`. Not every code need be in use."""

    codes: AnyArray
    count: int = static()


def checked_covariance(covariance: str, is_clustered: bool) -> str:
    if is_clustered and isinstance(covariance, Default):
        return "CR3"
    name = str(checks.option("covariance", covariance, COVARIANCES))
    if is_clustered and name not in CLUSTERED:
        raise ValueError(
            f"covariance={name!r} takes the rows to be independent, and would ignore cluster. "
            'Leave it out, which means "CR3", or use "CR1".'
        )
    if name in CLUSTERED and not is_clustered:
        raise ValueError(f"covariance={name!r} needs cluster, to say which rows belong together.")
    return name


def largest_code(codes: AnyArray) -> int:
    if is_on_host(codes) or isinstance(codes, np.ndarray):
        return int(np.max(np.asarray(codes)))
    with jax.ensure_compile_time_eval():
        return int(codes.max())


def checked_count(name: str, codes: AnyArray, count: object) -> int:
    """The argument n_<name>s, which must be above every code that can be seen."""
    count = checks.count(f"n_{name}s", count)
    if codes.size and not checks.is_traced(codes) and (largest := largest_code(codes)) >= count:
        raise ValueError(f"{name} holds the code {largest}, so n_{name}s={count} is too few.")
    return count


def checked_clusters(cluster: ArrayLike | None, n_clusters: int | None) -> Clusters | None:
    if cluster is None:
        if n_clusters is not None:
            raise ValueError("n_clusters needs cluster, to say which rows belong together.")
        return None
    codes: AnyArray = checks.codes("cluster", cluster)
    if n_clusters is not None:
        return Clusters(codes, checked_count("cluster", codes, n_clusters))
    if checks.is_traced(codes):
        raise ValueError("Under jit or vmap the clusters cannot be counted. Pass n_clusters too.")
    count = largest_code(codes) + 1 if codes.size else 0
    if codes.ndim and count > 2 * codes.shape[-1]:  # Gaps between identifiers would waste memory.
        codes = _ranks(np.asarray(codes))
        count = int(codes.max()) + 1
    return Clusters(codes, padded_length(count))


def _ranks(codes: np.ndarray) -> np.ndarray:
    """Each dataset's codes in the same order, but from 0 and without gaps."""
    order = codes.argsort(-1)
    ordered, ranks = np.take_along_axis(codes, order, -1), np.empty(codes.shape, np.int32)
    is_new = np.ones(codes.shape, bool)
    is_new[..., 1:] = ordered[..., 1:] != ordered[..., :-1]
    np.put_along_axis(ranks, order, (is_new & (ordered >= 0)).cumsum(-1) - 1, -1)
    return ranks
