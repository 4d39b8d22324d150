"""Why a result is missing, in the terms of the user's own columns."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from jaxreg._core.batching import take
from jaxreg._core.status import Status
from jaxreg._core.text import (
    Number,
    label_text,
    listed,
    names_flags,
    number,
    option,
    position,
    some_of,
)
from jaxreg._core.types import Label
from jaxreg._fitting.covariance.clusters import ClusterErrors
from jaxreg._fitting.covariance.solution import LatentEffects, RemlEffects
from jaxreg._fitting.design.factors import REML
from jaxreg._fitting.design.spec import variants_of
from jaxreg._fitting.estimates.estimability import Estimable
from jaxreg._fitting.moments.group_lines import Faults
from jaxreg._study.combined import Combined
from jaxreg._study.findings import Findings
from jaxreg._study.missing import why_no_rows


def separation(findings: Findings, dataset: int, groups: np.ndarray, is_parallel: bool) -> str:
    """For those of these groups that are separated: the cause, and the mend."""
    study, naming, solved = findings.study, findings.naming, findings.study.state.solved
    assert solved is not None
    status = solved[is_parallel].estimability.group_status[dataset]
    groups, rows = groups[status[groups] == Status.SEPARATION], study.rows
    used = np.flatnonzero(study.rows_of(dataset) & np.isin(rows.group, groups))
    events = rows.y[dataset % len(rows.y)] if rows.observed is None else rows.observed
    rate = events[used] / (1 if rows.size is None else rows.size[used])
    response, top = naming.response(dataset), 1 if study.spec.family == "binomial" else np.inf

    def is_extreme(rates: np.ndarray) -> bool:
        return bool(rates.size and ((rates == 0).all() or (rates == top).all()))

    def seen(rates: np.ndarray, where: str) -> str:
        return (
            f"{response} is seen to be {number(rates[0])} {where}, so an estimate would be "
            "infinite (separation)"
        )

    for group in groups.tolist():
        if is_extreme(rates := rate[rows.group[used] == group]) and naming.named[group]:
            where = naming.within(naming.named[group])
            return f"{seen(rates, f'throughout, {where}')}; report its raw counts"
    for name, control in zip(study.controls, rows.controls[:, used]):
        ends = np.unique(control)
        if ends.size == 2 and any(is_extreme(rates := rate[control == end]) for end in ends):
            where = f"at one level of {label_text(name)}"
            return f"{seen(rates, where)}; merge that level with another, or leave the control out"
    by = listed(study.roles.variables)
    by = f"{by}, with the controls," if study.controls else by
    names = [naming.named[group] for group in groups]
    where = f" {naming.within(some_of(names))}" if all(names) and names else ""
    if rows.observed is not None:
        return (
            f"{by} and {naming.compared} put the events in perfect order, so a hazard ratio would "
            "be infinite (separation); it takes more events, or a simpler model"
        )
    return (
        f"{by} predicts {naming.outcome(dataset)} perfectly for some or all of the rows{where}, so "
        "an estimate would be infinite (separation); it takes more rows, or a simpler model"
    )


_SQL_WORDS = {"CASE", "FALSE", "INTERVAL", "NOT", "NULL", "TRUE", "USER"}
"""A column of such a name needs quotes in a condition."""


def why_no_estimate(combined: Combined) -> str | None:
    """The first dataset's cause, if none has a line, a common slope or a difference."""
    for _, findings in combined.parts:
        estimates = [getattr(finding.result, "estimate", np.nan) for finding in findings]
        if any(np.isfinite(values).any() for values in (findings.fit.slope, *estimates)):
            return None
    findings = combined.first
    cause = Causes(findings, 0).of(findings.fit.status[0])
    if combined.n_datasets == 1:
        return cause
    names = findings.naming.outcome(0), findings.naming.subgroup(0)
    return f"to take the first, for {' in '.join(filter(None, names))}, {cause}"


class Causes:
    """Of one dataset, for its separate lines or for the parallel ones of ANCOVA."""

    def __init__(self, findings: Findings, dataset: int, *, is_parallel: bool = False) -> None:
        self._findings, self._dataset, self._is_parallel = findings, dataset, is_parallel
        self._roles, self._count = findings.study.roles, np.asarray(findings.fit.count[dataset])
        self._x, self._naming = findings.study.x_sources, findings.naming

    @cached_property
    def _faults(self) -> Faults:
        return take(self._findings.diagnosis, self._dataset)

    def of(self, status: Number, group: int | None = None) -> str:
        """The cause of a status: the whole dataset's, or one group's."""
        groups = np.flatnonzero(self._count) if group is None else np.array([group])
        where = self._naming.part(group)
        if (cause := self._of_mixed_model(code := Status(int(status)))) is not None:
            return cause
        match code:
            case Status.TOO_FEW_ROWS:
                return self._too_few_rows(groups, where)
            case Status.CONSTANT_COVARIATE:
                return self._constant(groups, where)
            case Status.COLLINEAR:
                return self._collinear(groups, where)
            case Status.SLOPES_ONLY:
                return self._heights_lost()
            case Status.LONE_ROW:
                return (
                    f"a single row fixes part of the {self._naming.line} of {where}, so its error "
                    f"is unknown; if {self._findings.study.spec.traits.assumption}, use "
                    f"{option('covariance', 'pooled')}"
                )
            case Status.NON_FINITE:
                return f"{self._infinite()} has a value that is infinite or too large; remove it"
            case Status.TOO_FEW_CLUSTERS:
                return self._too_few_clusters()
            case Status.PERFECT_FIT if self._has_clustered_noise():
                return (
                    f"every cluster of {label_text(self._roles.cluster)} shows exactly the same "
                    "gap between two groups, which leaves no error to test it against"
                )
            case Status.SEPARATION:
                return separation(self._findings, self._dataset, groups, self._is_parallel)
            case Status.CONSTANT_OUTCOME:
                return f"{self._naming.outcome(self._dataset)} never varies"
            case Status.NOT_CONVERGED:
                return (
                    "the search for the maximum of the likelihood did not converge; look for "
                    f"extreme values of {listed(self._roles.x)} or of the controls"
                )
            case Status.INVALID_INPUT:
                return f"a weight in {label_text(self._roles.weights)} is negative; correct it"
            case (
                Status.TOO_FEW_VALUES | Status.BAD_KNOTS | Status.SHORT_RANGE | Status.NOT_POSITIVE
            ):
                return self._no_curve(code, where)
        return code.message

    def _of_mixed_model(self, status: Status) -> str | None:
        """None if least squares would have failed in the same way."""
        state, name = self._findings.study.state, label_text(self._roles.cluster)
        if not state.spec.is_mixed or state.solved is None:
            return None
        solution = state.solved[self._is_parallel]
        effects, lines = take((solution.assumed, solution.estimability), self._dataset)
        if isinstance(effects, LatentEffects):
            return self._of_latent_effects(effects, status) if status == lines.pair_status else None
        assert isinstance(effects, RemlEffects)
        random = "intercept" if state.spec.n_random > 1 else None
        simpler = f"use {self._findings.options.advise(random=random)}"
        match status if status == lines.pair_status else None:
            case Status.CONSTANT_IN_CLUSTERS:
                return (
                    f"{self._naming.covariates[0]} never varies within a cluster of {name}, so it "
                    f"can have no random slope; {simpler}"
                )
            case Status.TOO_FEW_ROWS if effects.within_df < 1 <= effects.term_df[0]:
                return (
                    f"the clusters of {name} have too few rows to tell their random effects from "
                    f"the error within them; {simpler}"
                )
            case Status.PERFECT_FIT:
                return (
                    f"the points lie on the {self._naming.line}s of their own clusters of {name}, "
                    "which leaves no error within those; analyse one row for each"
                )
            case Status.TOO_FEW_CLUSTERS:
                return (
                    f"the groups and controls account for every difference between the clusters "
                    f"of {name}, which leaves nothing from which to estimate their variance"
                    if effects.n_clusters > 1
                    else f"all the rows lie in one cluster of {name}"
                )
        return None

    def _of_latent_effects(self, effects: LatentEffects, status: Status) -> str | None:
        name, y = label_text(self._roles.cluster), self._naming.outcome(self._dataset)
        simpler = f"use {self._findings.options.advise(random=None)}"
        match status:
            case Status.SEPARATION:
                return (
                    f"{y} hardly ever varies within a cluster of {name}, so their variance would "
                    f"be infinite (separation); {simpler}"
                )
            case Status.TOO_FEW_ROWS if effects.n_clusters >= self._count.sum():
                return f"each cluster of {name} has one answer, which shows no variance; {simpler}"
            case Status.TOO_FEW_CLUSTERS:
                return f"all the rows lie in one cluster of {name}"
        return None

    def _no_curve(self, status: Status, where: str) -> str:
        x, spec = self._naming.covariates[0], self._findings.study.spec
        if status == Status.NOT_POSITIVE:
            return f"{x} has a value of 0 or less, which has no log; {self._leaving_out(x)}"
        mend = f"use fewer {option('knots')}, or give their values"
        if status == Status.TOO_FEW_VALUES:
            mend = mend if spec.curve == "spline" else f"use a simpler {option('curve')}"
            return (
                f"{where} has too few distinct values of {x} for a {spec.curve}, which needs "
                f"{spec.n_covariates + 1} that are spread over its range; {mend}"
            )
        knots, whole = self._findings.study.knots_of(self._dataset)
        places = listed(position(knot, whole) for knot in knots)
        if status == Status.SHORT_RANGE:
            return f"{where} has a range of {x} that does not span the knots at {places}; {mend}"
        ends = f"{position(whole.low, whole)} to {position(whole.high, whole)}"
        return f"the knots at {places} tie, or are not inside the range of {x}, {ends}; {mend}"

    def _leaving_out(self, x: str) -> str:
        """Adding a constant to x instead would change every result, a potency most of all."""
        if not names_flags.get():
            return "leave out those rows"
        is_plain = x.isidentifier() and x.upper() not in _SQL_WORDS
        condition = (x if is_plain else '"{}"'.format(x.replace('"', '""'))) + " > 0"
        if (left_out := self._findings.study.left_out) is not None:
            condition = f"({left_out.condition}) AND {condition}"
        return f"leave out those rows with {option('where', condition)}"

    def _has_clustered_noise(self) -> bool:
        state = self._findings.study.state
        if not state.spec.is_clustered or state.solved is None:
            return False
        lines = state.solved.parallel if self._is_parallel else state.solved.lines
        return bool(lines.residuals.total[self._dataset] > 0)

    def _first(self, flags: ArrayLike, names: Sequence[Label]) -> str:
        return label_text(names[int(np.argmax(flags))])

    def _too_few_rows(self, groups: np.ndarray, where: str) -> str:
        spec = self._findings.study.spec
        needed = 1 + len(self._x) + spec.fewest_residual_df
        needed = 1 + (spec.covariance not in ("pooled", REML)) if self._is_parallel else needed
        if not self._count[groups].any():
            cause = why_no_rows(self._findings.study)
            return "there are no usable rows" + ("" if cause is None else f": {cause}")
        return self._naming.too_few_rows(self._count[groups], where, needed)

    def _too_few_clusters(self) -> str:
        state, name = self._findings.study.state, label_text(self._roles.cluster)
        clusters = take(state.clusters(self._is_parallel), self._dataset)
        assert isinstance(clusters, ClusterErrors)
        if clusters.n_clusters == 1:
            return f"all the rows lie in one cluster of {name}"
        if (clusters.in_group == 1).any():
            return f"a group lies in a single cluster of {name}"
        if clusters.needed_by_all or clusters.needed_by_group.any():
            return f"without one of the clusters of {name}, the lines could not be fitted"
        return f"there are too few clusters of {name} to estimate the errors"

    def _constant(self, groups: np.ndarray, where: str) -> str:
        flags = self._faults.is_constant[groups]
        if self._is_parallel:
            x = self._first(flags.all(0), self._x)
            return f"{x} does not vary within {self._naming.any_group}"
        return f"{self._first(flags.any(0), self._x)} does not vary within {where}"

    def _collinear(self, groups: np.ndarray, where: str) -> str:
        roles, flags = self._roles, np.asarray(self._faults.is_collinear)[groups]
        flags = flags.all(0) if self._is_parallel else flags.any(0)
        if flags.any() or (causes := self._culprits()) is None:
            place = "every group" if self._is_parallel else where
            x = self._first(flags, self._x)
            return f"{x} is a combination of the other covariates in {place}; drop it"
        name = self._variable(causes.slope)
        x = self._naming.tested_slopes
        if name in roles.absorb:
            return f"the effects of {label_text(name)} take up the slope on {x}"
        return f"{label_text(name)} follows from {x}{self._others(name)} within the groups; drop it"

    def _heights_lost(self) -> str:
        causes = self._culprits()
        assert causes is not None
        name = self._variable(causes.line)
        return self._naming.heights_lost(name, self._others(name))

    def _others(self, name: Label) -> str:
        others = [other for other in (*self._roles.adjust, *self._roles.absorb) if other != name]
        return ", with the other controls," if others else ""

    def _culprits(self) -> Estimable | None:
        if (solved := self._findings.study.state.solved) is None:
            return None
        aliasing = (solved.parallel if self._is_parallel else solved.lines).estimability.aliasing
        return aliasing and take(aliasing.cause, self._dataset)

    def _variable(self, place: Number) -> Label:
        """The column behind one of the variables with a common slope, in the solver's order."""
        study, roles = self._findings.study, self._roles
        variant = variants_of(study.spec)[self._is_parallel]
        names = [*self._x[variant.n_free : variant.spec.n_covariates], *study.controls]
        if not study.spec.traits.is_linear:  # A dense information has -1 for the lines' own.
            names += roles.absorb[:1] or roles.compared
        elif roles.absorb:
            n_own = len(study.groups) * (1 + variant.n_free)
            further = zip(roles.absorb[1:], study.rows.n_further_levels)
            dummies = [name for name, count in further for _ in range(count)]
            names = [*roles.absorb[:1] * (1 + n_own), *dummies, *names]
        return names[int(place)]

    def _infinite(self) -> str:
        study, roles = self._findings.study, self._roles
        moments = take(study.state.moments, self._dataset)
        if not np.isfinite(moments.weight).all():
            return label_text(roles.weights)
        *of_x, of_y = moments.cross.diagonal(0, 1, 2).T
        of_controls: Iterable[np.ndarray] = ()
        if (controls := study.control_moments) is not None:
            own = controls.values.moments.cross[controls.position[self._dataset]]
            of_controls = np.diagonal(own, 0, 1, 2).T
        elif study.controls:
            of_controls = np.square(study.rows.controls[:, study.rows_of(self._dataset)])
            of_controls = of_controls.sum(1, keepdims=True).repeat(len(of_y), 1)
        names = [*self._x, *study.controls, self._naming.outcome(self._dataset)]
        return self._first(~np.isfinite([*of_x, *of_controls, of_y]).all(1), names)
