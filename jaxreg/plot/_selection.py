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
from jaxreg._study.residuals import diagnostics_of
from jaxreg._tables.crossing import Cell
from jaxreg.plot import _style
from jaxreg.plot._style import Dash, Look, NothingToDrawError, dots, group_style

_MOST_BINS, _ROWS_IN_A_BIN = 10, 10
Pair = Sequence[Label] | None
"""The labels of the reference and the other group."""


class Scatter(NamedTuple):
    x: np.ndarray
    """(rows, r)"""
    y: np.ndarray
    """On its own scale, with the controls moved to their means and absorbed effects taken out."""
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
        """As its axis is called."""
        naming = self.findings.naming
        return naming.response(self.position).removeprefix("the ")

    @property
    def level(self) -> str:
        """The same on the scale of the lines."""
        return self.findings.naming.level(self.position).removeprefix("the ")

    @property
    def is_yes_or_no(self) -> bool:
        """Whether each row is one trial, so that the rows are drawn in bins."""
        study = self.findings.study
        if study.spec.family != "binomial":
            return False
        return study.rows.size is None or bool(
            (study.rows.size[study.rows_of(self.position)] == 1).all()
        )

    @property
    def title(self) -> str:
        crossing = self.findings.study.crossing
        levels = crossing.name(self.within) if crossing else ""
        study, sample = self.findings.study, ""
        if study.is_sampled:
            n_here, n_used = (
                study.rows_of(self.position).sum(),
                self.findings.fit.count[self.position].sum(),
            )
            sample = f"any points are a seeded sample of {n_here:,} of the {n_used:,} rows"
        return "; ".join(
            filter(None, [self.findings.naming.subgroup(self.position), levels, sample])
        )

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

    @property
    def is_crowded(self) -> bool:
        """Whether more groups are drawn than there are colours."""
        return len(self.groups) > len(_style.COLOURS)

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

    def scale_covariates(self, *axes: Axis) -> None:
        """Give their axes, in their order, any dates or logs."""
        study = self.findings.study
        for name, axis, ends in zip(study.roles.x, axes, study.observed(self.position)):
            if study.is_date(name):
                _style.show_dates(axis)
            elif study.spec.curve == "log" and 0 < ends[0] < ends[1]:
                _style.show_logs(axis, *ends)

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
        is_lost &= self.findings.study.spec.traits.is_linear  # Or the means are on another scale.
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
        if not study.spec.traits.has_intercept:
            raise NothingToDrawError(
                "A Cox model has no intercept, and so no lines to draw. Use plot.difference, for "
                "the hazard ratio along x."
            )
        if not study.has_rows:
            return Scatter(np.zeros((0, len(self.x))), np.zeros(0), np.zeros(0, int))
        rows = study.rows
        outcome = self.position % len(study.roles.y)
        keep = study.rows_of(self.position)
        x, y = np.stack([column[keep] for column in study.x], -1), rows.y[outcome][keep]
        group, slopes = rows.group[keep], findings.fit.adjust_slope
        if not study.spec.traits.is_linear:
            return Scatter(x, self._adjusted_rates(x, y, np.flatnonzero(keep)), group)
        if keep.any() and (rows.absorbed or not self.has_heights):
            adjusted = self.fitted(x, group) + diagnostics_of(study, self.position).residual
            y = np.where(np.isnan(adjusted), y, adjusted)
        elif keep.any() and slopes is not None:
            controls, inside = rows.controls[:, keep].T, findings.is_fitted[self.position, group]
            weights = inside * (1.0 if rows.weights is None else rows.weights[keep])
            centre = weights @ controls / max(weights.sum(), np.finfo(float).tiny)
            y = y - (controls - centre) @ np.nan_to_num(slopes[self.position])
        return Scatter(x, findings.naming.scale.mean(y), group)

    def _adjusted_rates(self, x: np.ndarray, y: np.ndarray, used: np.ndarray) -> np.ndarray:
        """y per trial or exposure."""
        rows = self.findings.study.rows
        return self.without_controls(x, y if rows.size is None else y / rows.size[used], used)

    def without_controls(self, x: np.ndarray, rates: np.ndarray, used: np.ndarray) -> np.ndarray:
        """These rows' rates, less what their own controls add to the lines."""
        study, rows = self.findings.study, self.findings.study.rows
        if not (study.controls and used.size):
            return rates
        lines, mean = self.fitted(x, rows.group[used]), self.findings.naming.scale.mean
        controls, weights = rows.controls[:, used].T, study.row_weights[used]
        weights = weights * self.findings.is_fitted[self.position, rows.group[used]]
        centre = weights @ controls / max(weights.sum(), np.finfo(float).tiny)
        slopes = np.nan_to_num(np.asarray(self.findings.fit.adjust_slope)[self.position])
        usual, own = mean(lines), mean(lines + (controls - centre) @ slopes)
        adjusted = rates + usual - own if study.spec.family == "binomial" else rates * usual / own
        return np.where(np.isnan(adjusted), rates, adjusted)

    def marks(
        self, x: np.ndarray, y: np.ndarray, members: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Look]:
        """Where and how these of its rows are drawn. Single trials are averaged in bins."""
        if not (self.is_yes_or_no and members.any()):
            return x[members], y[members], dots(x.size)
        study = self.findings.study
        x, y, weight = (
            x[members],
            y[members],
            study.row_weights[study.rows_of(self.position)][members],
        )
        edges = np.unique(x)
        if edges.size > _MOST_BINS:
            n_bins = int(np.clip(x.size // _ROWS_IN_A_BIN, 2, _MOST_BINS))
            edges = np.unique(np.quantile(x, np.arange(n_bins) / n_bins))
        bins = np.unique(np.searchsorted(edges, x, "right"), return_inverse=True)[1]
        x, y = (np.bincount(bins, weight * values) / np.bincount(bins, weight) for values in (x, y))
        return x, y, {"s": 36, "alpha": 0.85, "linewidths": 0}
