"""A seeded sample of a lazy table's rows that does not depend on their order.

After a join or a group-by, an engine gives the rows in another order each time. So they are drawn
by a hash of their values. Equal rows then share their fate, and must be counted: the engine counts
the distinct rows whose hash is in a range, and each is drawn in proportion to its count.
"""

from collections.abc import Sequence

import narwhals.stable.v2 as nw
import numpy as np

from jaxreg._core.types import Label
from jaxreg._tables.columns import NativeColumn
from jaxreg._tables.dialects import HASHES
from jaxreg._tables.engines import LazyTable

_WIDENING = 2
_MOST_UNEVEN = 0.01
"""The share of the rows that a range may miss, or that may be drawn in bunches."""


def sample(table: LazyTable, names: Sequence[Label], share: float, seed: int) -> list[NativeColumn]:
    """These columns, for about this share of the rows. It is as if each were drawn by itself."""
    rows = table.selected(names)
    columns = rows.collect_schema().names()
    hashed, width = table.with_hash(rows, "hash", columns, seed), min(_WIDENING * share, 1)
    while True:
        in_range = hashed.filter(nw.col("hash") < int(width * HASHES))
        distinct = table.collect(in_range.group_by(*columns, "hash").agg(nw.len().alias("count")))
        hashes, counts = (distinct[name].to_numpy() for name in ("hash", "count"))
        expected = counts * (share / width)
        missed = abs(counts.sum() / (width * table.n_rows) - 1)
        bunched = counts[expected > 1].sum() / max(counts.sum(), 1)
        if width == 1 or max(missed, bunched) < _MOST_UNEVEN:
            break
        width = min(width * _WIDENING * max(expected.max(initial=0), _WIDENING), 1)
    copies = np.floor(expected + hashes / (width * HASHES)).astype(np.intp)
    order = np.argsort(hashes)
    drawn = np.random.default_rng(seed).permutation(order.repeat(copies[order]))
    return [distinct[name][drawn].to_native() for name in columns]
