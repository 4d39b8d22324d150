"""Long data: the fit of each segment of rows, which may come in any order.

Lines that have a closed form need only a scatter of the rows' moments. For any other model the rows
are sorted, and each segment is fitted as a dataset on a window of them. The windows have a few
widths, so that one long segment does not lengthen the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core import checks, platforms
from jaxreg._core.batching import operand, take, vectorize_in_blocks
from jaxreg._core.types import AnyArray, PyTree
from jaxreg._fitting.design.factors import Factor, paired
from jaxreg._fitting.design.rows import Rows, as_codes, rows_of
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.least_squares.fitting import fit_dataset
from jaxreg._fitting.moments.moments import flagged_invalid
from jaxreg._fitting.moments.passes import segment_layout, segment_moments
from jaxreg._fitting.state import FitState
from jaxreg._runtime.padding import bucket

_NARROWEST, _GROWTH = 16, 8


class Window(NamedTuple):
    """A width, on which the `n_longest` segments are fitted. It serves those that fit in it."""

    width: int
    n_longest: int


def windows_for(segment: AnyArray, n_segments: int) -> tuple[Window, ...]:
    """From the narrowest. If the codes are traced, they serve whatever the segments' sizes are."""
    n_rows = max(segment.shape[-1], 1)
    lengths = None
    if segment.ndim == 1 and not checks.is_traced(segment):
        codes = np.asarray(segment).astype(np.intp)
        lengths = np.bincount(codes[codes >= 0], minlength=1)
    longest = n_rows if lengths is None else max(int(lengths.max()), 1)
    width = bucket(-(-2 * n_rows // n_segments), _NARROWEST, 2)
    windows = [Window(min(width, longest), n_segments)]
    while width < longest:
        n_longer = n_rows // (width + 1) if lengths is None else int((lengths > width).sum())
        width *= _GROWTH
        windows.append(Window(min(width, longest), n_longer))
    return tuple(windows)


def fit_each_segment(
    spec: Spec, n_segments: int, windows: tuple[Window, ...], *arrays: PyTree
) -> FitState:
    """The arrays are those of `rows_of`, and then the segments."""
    rows, segment = rows_of(spec, *arrays[:-1]), as_codes(arrays[-1], n_segments).astype(jnp.int32)
    # Under jit a stray code cannot raise, and its row may have been meant for any segment.
    is_stray = (segment >= n_segments).any()
    if spec.is_plain:
        moments = segment_moments(rows, segment_layout(rows, segment, n_segments, spec), spec)
        return FitState(flagged_invalid(moments, is_stray), spec)

    segment = jnp.where((segment < 0) | (rows.group < 0), n_segments, segment)
    rows = rows._replace(group=jnp.where(is_stray, spec.n_groups, rows.group))
    rows = take(rows, jnp.argsort(segment))
    lengths = jax.ops.segment_sum(jnp.ones_like(segment), segment, n_segments)
    starts, longest_first = jnp.cumsum(lengths) - lengths, jnp.argsort(-lengths)

    def fitted(segments: Array, width: int) -> FitState:
        def of_segment(start: Array, length: Array) -> FitState:
            place = jnp.arange(width, dtype=jnp.int32)
            window = jax.tree.map(lambda column: column.at[start + place].get(mode="clip"), rows)
            return fit_dataset(spec, _renumbered(window.only((place < length) | is_stray)))

        at_once = platforms.values_read_at_once() // (width * spec.values_a_row(rows.absorbed))
        where = {"start": operand(starts[segments]), "length": operand(lengths[segments])}
        return vectorize_in_blocks(of_segment, at_once, where)

    state = fitted(jnp.arange(n_segments), windows[0].width)
    for width, n_longest in windows[1:]:
        longer = longest_first[:n_longest]
        state = jax.tree.map(lambda a, b, at=longer: a.at[at].set(b), state, fitted(longer, width))
    return state


def _renumbered(rows: Rows) -> Rows:
    """With no more codes of clusters, or of the largest absorbed factor, than there are rows."""

    def own(factor: Factor) -> Factor:
        return paired(Factor(jnp.zeros_like(factor.codes), 1), factor)

    absorbed = (*map(own, rows.absorbed[:1]), *rows.absorbed[1:])
    return rows._replace(cluster=rows.cluster and own(rows.cluster), absorbed=absorbed)
