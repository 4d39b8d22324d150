"""Finding the dataset and the pair that a user's labels name."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from matplotlib.axis import Axis

from jaxreg._core.batching import take
from jaxreg._core.checks import unknown
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.types import Label
from jaxreg._fitting.state import Fit
from jaxreg._inference.anova.nested import NestedModel
from jaxreg._study.findings import Findings
from jaxreg._study.residuals import residuals_of
from jaxreg._tables.crossing import Cell
from jaxreg.plot._style import Dash, NothingToDrawError, group_style, show_dates

Pair = Sequence[Label] | None
"""The labels of the reference and the other group."""


class Scatter(NamedTuple):
    x: np.ndarray
    """(rows, r)"""
    y: np.ndarray
    """With the controls moved to their means, and absorbed effects taken out."""
    group: np.ndarray


def position_of(kind: str, wanted: Label, known: Sequence[Label]) -> int:
    if wanted is None and len(known) == 1:
        return 0
    if wanted is None:
        raise ValueError(
            f"This analysis has {len(known):,} {kind}s. Choose one, as in {kind}={known[0]!r}."
        )
    if wanted not in known:
        raise unknown(kind, wanted, known)
    return known.index(wanted)


def pair_position(findings: Findings, pair: Pair) -> int:
    groups = findings.study.groups
    known = [(groups[a], groups[b]) for a, b in findings.options.pairs]
    return position_of("pair", None if pair is None else tuple(pair), known)


class Dataset(NamedTuple):
    findings: Findings
    position: int
    within: Cell = ()
    """Of crossed factors, the levels of all but the last to which a drawing is confined."""

    @property
    def x(self) -> list[str]:
        return self.findings.naming.covariates

    @property
    def y(self) -> str:
        return self.findings.naming.outcome(self.position)

    @property
    def title(self) -> str:
        crossing = self.findings.study.crossing
        levels = crossing.name(self.within) if crossing else ""
        return "; ".join(filter(None, [self.findings.naming.subgroup(self.position), levels]))

    @property
    def groups(self) -> list[int]:
        """Those that are drawn."""
        crossing = self.findings.study.crossing
        codes = np.flatnonzero(self.findings.fit.count[self.position]).tolist()
        return [
            g
            for g in codes
            if not (crossing and self.within) or crossing.cells[g][:-1] == self.within
        ]

    def style(self, group: int) -> tuple[str, str, Dash]:
        """Where the others are fixed, each level of the last factor always looks the same."""
        crossing = self.findings.study.crossing
        return group_style(crossing.cells[group][-1] if crossing and self.within else group)

    def name(self, group: int) -> str:
        crossing = self.findings.study.crossing
        return (
            crossing.words(crossing.cells[group])[-1]
            if crossing and self.within
            else self.findings.naming.groups[group]
        )

    def mark_dates(self, *axes: Axis) -> None:
        """Give the axes of the covariates, in their order."""
        study = self.findings.study
        for name, axis in zip(study.roles.x, axes):
            if study.is_date(name):
                show_dates(axis)

    def require(self, status: Array) -> None:
        if not has_numbers(status):
            cause = Status(int(status)).message
            raise NothingToDrawError(
                f"There is nothing to draw: {cause}. Print the analysis to see more."
            )

    @property
    def has_heights(self) -> bool:
        """False if a factor or control has taken the height of a line whose slopes are known."""
        return Status.SLOPES_ONLY not in self.findings.fit.group_status[self.position]

    def lines(self) -> Fit:
        """A line whose height is lost goes through its group's means."""
        fit: Fit = take(self.findings.fit, self.position)
        mean = self.findings.study.state.moments.mean[self.position]
        _, zero = self.findings.covariates_at(np.ones((1, len(self.x))), self.position)
        rise = np.reshape(fit.slope, (len(mean), -1)) * (mean[:, :-1] - zero)
        is_lost = fit.group_status == Status.SLOPES_ONLY
        return fit._replace(intercept=np.where(is_lost, mean[:, -1] - rise.sum(1), fit.intercept))

    def heights(
        self, x: np.ndarray, group: np.ndarray, lines: Fit | NestedModel | None = None
    ) -> np.ndarray:
        """At points (rows, r). The default is those of `lines`."""
        lines, (at, zero) = lines or self.lines(), self.findings.covariates_at(x, self.position)
        slopes = np.reshape(lines.slope, (len(lines.intercept), -1))
        return np.asarray(lines.intercept[group] + (slopes[group] * (at - zero)).sum(-1))

    def fitted(self, x: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Of all the dataset's rows, with any controls at their means."""
        return self.heights(x, group)

    def points(self) -> Scatter:
        """The rows that were used."""
        findings, study = self.findings, self.findings.study
        if study.read_rows is None:
            return Scatter(np.zeros((0, len(self.x))), np.zeros(0), np.zeros(0, int))
        rows = study.rows
        outcome = self.position % len(study.roles.y)
        keep = study.rows_of(self.position)
        x, y = np.stack([column[keep] for column in study.x], -1), rows.y[outcome][keep]
        group, slopes = rows.group[keep], findings.fit.adjust_slope
        if keep.any() and (rows.absorbed or not self.has_heights):
            adjusted = self.fitted(x, group) + residuals_of(study, self.position)
            y = np.where(np.isnan(adjusted), y, adjusted)
        elif keep.any() and slopes is not None:
            controls, inside = rows.controls[:, keep].T, findings.is_fitted[self.position, group]
            weights = inside * (1.0 if rows.weights is None else rows.weights[keep])
            centre = weights @ controls / max(weights.sum(), np.finfo(float).tiny)
            y = y - (controls - centre) @ np.nan_to_num(slopes[self.position])
        return Scatter(x, y, group)
