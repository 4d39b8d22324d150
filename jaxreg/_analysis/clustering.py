"""The meat of clustered errors for a whole table. A unit is one cluster's rows in one subgroup."""

import jax
import numpy as np

from jaxreg._analysis.accumulation import table_sums
from jaxreg._core.batching import Operand, take
from jaxreg._core.types import PyTree
from jaxreg._fitting.clusters import cluster_terms
from jaxreg._fitting.model import Sums
from jaxreg._fitting.rows import Spec
from jaxreg._runtime.compilation import bind
from jaxreg._runtime.devices import Backend
from jaxreg._runtime.engine import run_to_host
from jaxreg._tables.encoding import Encoded
from jaxreg._tables.labels import factorize

_VALUES_AT_ONCE = 2**23


def units_of(rows: Encoded) -> tuple[np.ndarray, np.ndarray]:
    """Each row's unit, and each unit's subgroup. Units are in order of subgroup, then cluster."""
    assert rows.cluster is not None
    if not rows.segment.any():  # A row without a cluster is in no group, so any unit will do.
        return np.maximum(rows.cluster, 0), np.zeros(max(rows.cluster.max(), 0) + 1, int)
    width = np.int64(rows.cluster.max()) + 2
    unit, keys, _ = factorize(rows.segment * width + (rows.cluster + 1))
    return unit, np.array(keys) // width


def with_clusters(sums: Sums, rows: Encoded, spec: Spec, backend: Backend) -> Sums:
    """`sums` has an axis of datasets, and the rows' groups and subgroups are in its order."""
    (unit, owner), n_outcomes = units_of(rows), len(rows.y)
    parts = table_sums(rows._replace(segment=unit), owner.size, spec, backend).moments
    whole = jax.tree.map(lambda leaf: leaf.reshape(-1, n_outcomes, *leaf.shape[1:]), sums.moments)
    n_subgroups, size = len(whole.count), (spec.n_groups * whole.mean.shape[-1]) ** 2
    step, totals = max(_VALUES_AT_ONCE // (size * n_outcomes), 1), list[np.ndarray]()
    for start in range(0, owner.size, step):
        owners = owner[start : start + step]
        present, firsts = np.unique(owners, return_index=True)
        own = take(whole, owners if present.size > 1 else present)
        part = take(parts, slice(start, start + step))
        with backend.for_statistics().active():
            terms: PyTree = run_to_host(
                bind(cluster_terms, spec),
                whole=Operand(own, own.count.shape[:2]),
                part=Operand(part, part.count.shape[:2]),
            )
        leaves, structure = jax.tree.flatten(terms)
        totals = totals or [np.zeros((n_subgroups, *leaf.shape[1:])) for leaf in leaves]
        for total, leaf in zip(totals, leaves):
            total[present] += np.add.reduceat(leaf, firsts)
    meat = jax.tree.unflatten(structure, [t.reshape(-1, *t.shape[2:]) for t in totals])
    return Sums(sums.moments, meat, spec)
