"""From a table in memory, or a stream of tables, to a `Study`."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np

from jaxreg._core.text import label_text, listed
from jaxreg._core.types import Label
from jaxreg._fitting.design.factors import Factor, refuse_many_dummies
from jaxreg._fitting.design.family import refuse_absorbing
from jaxreg._fitting.design.knots import CurveChoice
from jaxreg._fitting.design.random import refuse_second_factor
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.dispatch import HostState
from jaxreg._fitting.moments.moments import Moments
from jaxreg._runtime.devices import Backend
from jaxreg._runtime.notices import progress_bar
from jaxreg._study.accumulation import fit_table, merged, one_after_another, side_by_side, solved
from jaxreg._study.bases import on_basis
from jaxreg._study.cells import pooled
from jaxreg._study.certain_levels import levels_of, sifted
from jaxreg._study.outcomes import for_family
from jaxreg._study.study import Study
from jaxreg._study.views import Layout, TableRows, View
from jaxreg._tables.encoding import Encoded, Encoder
from jaxreg._tables.events import events_of
from jaxreg._tables.frames import Frame
from jaxreg._tables.others import Others
from jaxreg._tables.roles import Roles
from jaxreg._tables.sources import Source, Sources

EMPTY = "The table is empty: it has no rows."
WHOLE_TABLE = "(all)"
"""Under `by_each`, its split and its level."""
_MOST_ROWS_NESTED = 100_000
"""Past this, a generalised analysis does not fit models B and D just for its report."""


def frame_of(source: Source, roles: Roles) -> Frame:
    also = {roles.weights, roles.cluster, roles.size, *roles.own_x}
    return Frame.read(source, roles.columns, roles.y, also)


def others_of(source: Source, roles: Roles) -> Others:
    return Others.of(source, unsearched(roles))


def unsearched(roles: Roles) -> tuple[Label, ...]:
    """The columns that are not searched for clusters."""
    return *roles.y, *roles.x_columns, *roles.compared, *roles.by, roles.weights, roles.size


def read_study(
    sources: Sources,
    roles: Roles,
    reference: Label,
    spec: Spec,
    backend: Backend,
    check: Callable[[Roles], None],
    curve: CurveChoice | None = None,
    event: Label = None,
) -> Study:
    """Read each table once. `spec` learns its numbers of groups and controls here.

    A factor among the controls may turn out to need absorbing, so `check` gets the final roles.
    """
    frames = (frame_of(source, roles) for source in sources.tables)
    is_stream, moments = sources.is_stream, None
    places = None if sources.only is None else sources.only.places
    encoder, sizes, table = Encoder(roles, may_absorb=not is_stream), np.zeros(0, np.int64), None
    is_yes_no = spec.family == "binomial" and roles.size is None
    progress = progress_bar(None, "Reading", backend.progress if is_stream else False, "rows")
    with progress as bar, ThreadPoolExecutor(1) as spare_core:
        for frame in filter(lambda frame: frame.size, frames):
            y, events = events_of(frame, roles.y, event) if is_yes_no else (None, {})
            table = for_family(encoder.encode(frame, y), roles, spec, int(sizes.sum()), places)
            kept = None if is_stream else spare_core.submit(table.detached)
            sizes = np.pad(sizes, (0, encoder.n_subgroups - sizes.size))
            sizes += np.bincount(table.segment, minlength=sizes.size)
            spec = spec_for(spec, encoder, table)
            if is_stream or _is_quicker_by_moments(spec, encoder, table, backend):
                latest = _moments_of(table, encoder, spec, backend)
                moments = latest if moments is None else merged(moments, latest, backend)
            bar.update(frame.size)
    if table is None:
        raise ValueError(EMPTY)
    layout = Layout.of(encoder, reference)
    check(encoder.roles)
    expand = partial(on_basis, curve, backend) if spec.has_basis else None
    sift = None
    if not spec.traits.is_linear:
        levels = list(levels_of(table.controls, encoder.controls, encoder.factors))
        sift = partial(sifted, levels, spec.family == "binomial") if levels else None
    rows = TableRows(kept.result() if kept else table, layout, expand, sift=sift)
    if spec.has_basis:
        spec = spec._replace(n_covariates=len(rows.of(View(0, 0 if roles.own_x else None)).x))
    if moments is None:
        stored = rows.fitted(spec, backend)
    else:
        stored = _from_moments(moments, layout, spec, backend)
    others = Others({}) if sources.only is None else others_of(sources.only, roles)
    return study_of(
        encoder, layout, sizes, stored, backend, None if is_stream else rows, others, events
    )


def _is_quicker_by_moments(spec: Spec, encoder: Encoder, table: Encoded, backend: Backend) -> bool:
    """Moments can be put in order later, and one pass gives those of every split."""
    if spec.has_basis or not spec.rests_on_sums:
        return False
    if not encoder.roles.splits or backend.precision == "float32":  # It needs the controls' rows.
        return spec.is_plain
    n_values = spec.n_groups * (1 + spec.n_covariates + spec.n_controls) ** 2
    return encoder.n_subgroups * n_values <= table.group.size


def _moments_of(table: Encoded, encoder: Encoder, spec: Spec, backend: Backend) -> Moments:
    """Of all the variables, for each combination of the `by` columns, outcome and group."""
    each = map(table.of_outcome, range(len(table.y))) if encoder.roles.own_x else [table]
    fits = [fit_table(rows, encoder.n_subgroups, spec, backend) for rows in each]
    return side_by_side(fits).all_moments()


def _from_moments(moments: Moments, layout: Layout, spec: Spec, backend: Backend) -> HostState:
    moments = jax.tree.map(lambda leaf: leaf.take(layout.group_codes, 2), moments)
    each = (
        pooled(moments, split.of_segment, len(split.labels), backend) for split in layout.splits
    )
    return one_after_another([solved(own, spec, backend) for own in each])


def study_of(
    encoder: Encoder,
    layout: Layout,
    sizes: np.ndarray,
    stored: HostState,
    backend: Backend,
    rows: TableRows | None,
    others: Others,
    events: dict[Label, Label],
) -> Study:
    """`sizes` are the rows of each of the encoder's subgroups."""
    (state, control_moments), splits = stored.flattened(), layout.splits
    return Study(
        roles=encoder.roles,
        controls=encoder.controls,
        times=encoder.times,
        groups=layout.groups,
        subgroups=[labels for split in splits for labels in split.labels],
        keys=_splits_and_levels(layout) if encoder.roles.splits else splits[0].keys,
        split_sizes=[len(split.labels) for split in splits],
        sizes=np.concatenate([np.bincount(split.of_segment, sizes) for split in splits]).astype(
            int
        ),
        state=state._replace(anchors=rows and rows.anchors()),
        control_moments=control_moments,
        backend=backend,
        table=rows,
        others=others,
        factors=encoder.factors,
        crossing=layout.crossing,
        events=events,
    )


def _splits_and_levels(layout: Layout) -> Frame:
    """As text, since the splits' columns differ in type."""

    def text(labels: tuple[Label, ...]) -> str:
        return ", ".join(map(label_text, labels)) if labels else WHOLE_TABLE

    named = [(text(split.columns), text(own)) for split in layout.splits for own in split.labels]
    return Frame.of_text(dict(zip(("by", "level"), zip(*named))), layout.splits[0].keys.library)


def spec_for(spec: Spec, encoder: Encoder, table: Encoded) -> Spec:
    roles, counts = encoder.roles, [int(codes.max()) + 1 for codes in table.absorbed]
    refuse_many_dummies(counts, listed(roles.absorb) if counts else "")
    is_small = encoder.n_subgroups * len(table.y) == 1 and table.group.size <= _MOST_ROWS_NESTED
    if counts:
        levels = f"The {counts[0]:,} levels of {label_text(roles.absorb[0])}"
        refuse_absorbing(spec, levels)
        refuse_second_factor(spec, levels)
    spec = spec.with_groups(encoder.n_groups)._replace(
        fits_nested=not spec.traits.searches or (is_small and spec.traits.misfit is not None),
        n_controls=len(table.controls),
        terms=tuple(map(list(dict.fromkeys(encoder.controls)).index, encoder.controls)),
        absorbs=bool(counts),
        times=frozenset(encoder.times[name] for name in roles.x_columns if name in encoder.times),
    )
    if counts and table.cluster is not None:
        clusters = Factor(table.cluster, int(table.cluster.max()) + 1)
        return spec.with_levels([*map(Factor, table.absorbed, counts)], clusters)
    return spec
