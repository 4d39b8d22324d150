"""A table's encoded rows, as each split of `by_each` and each outcome with its own x sees them."""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxreg._core.types import Label
from jaxreg._fitting.design.spec import Spec
from jaxreg._fitting.dispatch import HostState
from jaxreg._runtime.devices import Backend
from jaxreg._study.accumulation import fit_table, one_after_another, side_by_side
from jaxreg._study.bases import OnBasis
from jaxreg._study.certain_levels import Level, Sifted
from jaxreg._tables.crossing import CrossedFactors
from jaxreg._tables.encoding import Encoded, Encoder, Subgroups
from jaxreg._tables.roles import Roles


class View(NamedTuple):
    split: int = 0
    outcome: int | None = None
    """None for all of them, if they share their x."""


def views_of(roles: Roles) -> list[View]:
    outcomes = range(len(roles.y)) if roles.own_x else [None]
    return list(itertools.starmap(View, itertools.product(range(1 + len(roles.splits)), outcomes)))


class Layout(NamedTuple):
    """The groups and subgroups in their final order, which is known once all labels are seen."""

    roles: Roles
    groups: list[Label]
    group_codes: np.ndarray
    """The encoder's code of each."""
    crossing: CrossedFactors | None
    splits: list[Subgroups]
    """The one of `by`; or the whole table, and then those of `by_each`."""

    @staticmethod
    def of(encoder: Encoder, reference: Label) -> "Layout":
        roles = encoder.roles
        columns = [(), *roles.splits] if roles.splits else [roles.by]
        return Layout(roles, *encoder.groups(reference), list(map(encoder.subgroups, columns)))


def _recoded(codes: np.ndarray, final: np.ndarray) -> np.ndarray:
    is_so = (final == np.arange(final.size)).all()
    return codes if is_so else np.append(final, -1).astype(np.int32)[codes]


class TableRows:
    """It holds the columns once. Only the codes of the subgroups differ from split to split."""

    def __init__(
        self,
        encoded: Encoded,
        layout: Layout,
        expand: Callable[[Encoded, int, np.ndarray | None], OnBasis] | None = None,
        read_all: Callable[[str, str], Encoded] | None = None,
        sift: Callable[[Encoded, int], Sifted] | None = None,
    ) -> None:
        """`expand` puts the model's basis in place of x. With `read_all`, these are a sample.

        `sift` sets aside the rows that can tell nothing.
        """
        self._encoded, self._layout, self._expand = encoded, layout, expand
        self._read_all, self.is_sample = read_all, read_all is not None
        self._sift, self._sifted = sift, dict[View, Sifted]()
        self._segments: dict[int, np.ndarray] = {}
        self._anchors: dict[View, np.ndarray] = {}
        self._kept_knots: np.ndarray | None = None
        self._latest: tuple[View, Encoded] | None = None
        """A basis is as large as the table, so only one is kept."""

    def __getstate__(self) -> dict[str, Any]:
        """An engine's connection cannot be pickled."""
        return vars(self) | {"_read_all": None}

    def whole(self, what: str, instead: str) -> "TableRows":
        """A refusal says `what` needs every row, and what to do `instead`."""
        if self._read_all is None:
            raise ValueError(
                f"{what} needs every row, and a pickled analysis has lost its link to the table's "
                "engine. Call analyze again."
            )
        return TableRows(self._read_all(what, instead), self._layout, self._expand)

    @cached_property
    def _group(self) -> np.ndarray:
        return _recoded(self._encoded.group, np.argsort(self._layout.group_codes))

    def as_read(self, view: View) -> Encoded:
        """With the user's own x, and with groups and subgroups coded by their final positions."""
        if view.split not in self._segments:
            final = self._layout.splits[view.split].of_segment
            self._segments[view.split] = _recoded(self._encoded.segment, final)
        rows = self._encoded._replace(group=self._group, segment=self._segments[view.split])
        rows = rows if view.outcome is None else rows.of_outcome(view.outcome)
        if self._sift is None:
            return rows
        if view not in self._sifted:
            self._sifted[view] = self._sift(rows, self._n_subgroups(view))
        return self._sifted[view].rows

    def set_aside(self, view: View) -> dict[Level, np.ndarray]:
        """As `Sifted` has it, once the view has been fitted."""
        return self._sifted[view].set_aside if view in self._sifted else {}

    def of(self, view: View) -> Encoded:
        """The same, with the model's covariates."""
        if self._expand is None:
            return self.as_read(view)
        if (latest := self._latest) is None or latest[0] != view:
            found = self._expand(self.as_read(view), self._n_subgroups(view), self._kept_knots)
            self._anchors[view], self._kept_knots = found.anchors, found.is_kept
            latest = self._latest = view, found.rows
        return latest[1]

    def _n_subgroups(self, view: View) -> int:
        return len(self._layout.splits[view.split].labels)

    def _by_split(self) -> list[list[View]]:
        views = itertools.groupby(views_of(self._layout.roles), lambda view: view.split)
        return [list(own) for _, own in views]

    def fitted(
        self, spec: Spec, backend: Backend, change: Callable[[Encoded], Encoded] | None = None
    ) -> HostState:
        """Every view's rows, after any `change`, with the axes (subgroups, outcomes)."""

        def of_view(view: View) -> HostState:
            rows = self.of(view) if change is None else change(self.of(view))
            return fit_table(rows, self._n_subgroups(view), spec, backend)

        return one_after_another([side_by_side([*map(of_view, own)]) for own in self._by_split()])

    def anchors(self) -> np.ndarray | None:
        """Each dataset's, once all have been fitted."""
        if self._expand is None:
            return None
        every = np.concatenate(
            [np.stack([self._anchors[v] for v in own], 1) for own in self._by_split()]
        )
        shape = len(every), len(self._layout.roles.y), every.shape[-1]
        return np.broadcast_to(every, shape).reshape(-1, shape[-1])
