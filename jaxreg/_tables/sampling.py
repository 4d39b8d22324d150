"""A seeded sample of a lazy table's rows that does not depend on their order.

After a join or a group-by, an engine gives the rows in another order each time. So they are drawn
by a hash of their values. Equal rows then share their fate. Where there are many, the engine
counts the distinct rows in a wider range of hashes, and each is drawn in proportion to its count.
"""

from collections.abc import Sequence

import narwhals.stable.v2 as nw
import numpy as np

from jaxreg._core.types import Label
from jaxreg._tables.columns import NativeColumn
from jaxreg._tables.dialects import HASHES
from jaxreg._tables.engines import LazyTable

_WIDENING = 8
_STANDARD_DEVIATIONS = 5
"""Of a sample's size: so many rows may be missed, or drawn in bunches. That is 1% of 250,000."""


def sample(table: LazyTable, names: Sequence[Label], share: float, seed: int) -> list[NativeColumn]:
    """These columns, for about this share of the rows. It is as if each were drawn by itself."""
    rows = table.selected(names)
    columns = rows.collect_schema().names()
    hashed, width = table.with_hash(rows, "hash", columns, seed), share
    # Where no row repeats, the first range is the sample, and the engine need not count.
    in_range = hashed.filter(nw.col("hash") < int(width * HASHES))
    found = table.collect(in_range.head(int(2 * share * table.n_rows)))
    hashes, positions, counts = np.unique(found["hash"].to_numpy(), True, return_counts=True)
    while width < 1 and not _is_even(counts * (share / width), share * table.n_rows):
        width = min(width * _WIDENING, 1)
        in_range = hashed.filter(nw.col("hash") < int(width * HASHES))
        found = table.collect(in_range.group_by(*columns, "hash").agg(nw.len().alias("count")))
        positions = np.argsort(found["hash"].to_numpy())
        hashes, counts = (found[name].to_numpy()[positions] for name in ("hash", "count"))
    copies = np.floor(counts * (share / width) + hashes / (width * HASHES)).astype(np.intp)
    drawn = np.random.default_rng(seed).permutation(positions.repeat(copies))
    return [found[name][drawn].to_native() for name in columns]


def _is_even(expected: np.ndarray, size: float) -> bool:
    """From each distinct row's expected copies: whether they add up, and few come in bunches."""
    missed, bunched = abs(expected.sum() - size), expected[expected > 1].sum()
    return bool(max(missed, bunched) < _STANDARD_DEVIATIONS * np.sqrt(size))
