"""Why a result is missing, in the terms of the user's own columns."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jaxreg._analysis.findings import Findings
from jaxreg._core.batching import take
from jaxreg._core.status import Status
from jaxreg._core.text import Number, label_text, listed
from jaxreg._core.types import Label, PyTree
from jaxreg._fitting.clusters import ClusterMeat


class Causes:
    """Of one dataset, for its separate lines or for the parallel ones of ANCOVA."""

    def __init__(self, findings: Findings, dataset: int, *, is_parallel: bool = False) -> None:
        self._findings, self._dataset, self._is_parallel = findings, dataset, is_parallel
        self._roles, self._count = findings.study.roles, np.asarray(findings.fit.count[dataset])

    @cached_property
    def _faults(self) -> PyTree:
        diagnosis = take(self._findings.diagnosis, self._dataset)
        return diagnosis.parallel if self._is_parallel else diagnosis.lines

    def of(self, status: Number, group: int | None = None) -> str:
        """The cause of a status: the whole dataset's, or one group's."""
        groups = np.flatnonzero(self._count) if group is None else np.array([group])
        where = "a group" if group is None else "it"
        match code := Status(int(status)):
            case Status.TOO_FEW_ROWS:
                return self._too_few_rows(groups, where)
            case Status.CONSTANT_COVARIATE:
                return self._constant(groups, where)
            case Status.COLLINEAR:
                return self._collinear(groups, where)
            case Status.NON_FINITE:
                return f"{self._infinite()} has a value that is infinite or too large; remove it"
            case Status.TOO_FEW_CLUSTERS:
                return self._too_few_clusters()
            case Status.INVALID_INPUT:
                return f"a weight in {label_text(self._roles.weights)} is negative; correct it"
        return code.message

    def _first(self, flags: np.ndarray, names: Sequence[Label]) -> str:
        return label_text(names[int(np.argmax(flags))])

    def _too_few_rows(self, groups: np.ndarray, where: str) -> str:
        covariance = self._findings.study.sums.spec.covariance
        needed = 1 + (covariance != "pooled") if self._is_parallel else len(self._roles.x) + 2
        if not self._count[groups].any():
            return "there are no usable rows"
        if where != "it" and groups.size < 2:
            return "only one group is present"
        if (self._count[groups] < needed).any():
            return f"{where} has fewer than {needed} rows"
        if covariance == "pooled":
            return "the model has as many coefficients as there are rows"
        return f"a group has too few distinct rows to estimate its errors under {covariance}"

    def _too_few_clusters(self) -> str:
        meat, name = self._findings.study.sums.meat, label_text(self._roles.cluster)
        assert isinstance(meat, ClusterMeat)
        changes = take(meat.parallel if self._is_parallel else meat.lines, self._dataset)
        if changes.n_clusters == 1:
            return f"all the rows lie in one cluster of {name}"
        if (changes.in_group == 1).any():
            return f"a group lies in a single cluster of {name}"
        if changes.needed_by_all or changes.needed_by_group.any():
            return f"without one of the clusters of {name}, the lines could not be fitted"
        return f"there are too few clusters of {name} to estimate the errors"

    def _constant(self, groups: np.ndarray, where: str) -> str:
        flags = self._faults.is_constant[groups]
        if self._is_parallel:
            return f"{self._first(flags.all(0), self._roles.x)} does not vary within any group"
        return f"{self._first(flags.any(0), self._roles.x)} does not vary within {where}"

    def _collinear(self, groups: np.ndarray, where: str) -> str:
        faults, roles = self._faults, self._roles
        flags = faults.is_collinear[groups]
        if not faults.is_confounded.any() or (flags.any() and not self._is_parallel):
            x = self._first(flags.all(0) if self._is_parallel else flags.any(0), roles.x)
            place = "every group" if self._is_parallel else where
            return f"{x} is a combination of the other covariates in {place}; drop it"
        control = self._first(faults.is_confounded, self._findings.study.controls)
        others = " and the other controls" * (len(roles.adjust) > 1)
        if faults.follows_groups[np.argmax(faults.is_confounded)]:
            return f"{control} is confounded with {label_text(roles.group)}{others}; drop it"
        return f"{control} follows from {listed(roles.x)}{others} within the groups; drop it"

    def _infinite(self) -> str:
        study, roles = self._findings.study, self._roles
        if not np.isfinite(study.sums.moments.weight[self._dataset]).all():
            return label_text(roles.weights)
        names = [*roles.x, *study.controls, self._findings.naming.outcome(self._dataset)]
        return self._first(self._faults.is_infinite.any(0), names)
