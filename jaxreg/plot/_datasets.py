"""The dataset that a user's labels name, as its design draws it."""

from jaxreg._core.types import Label
from jaxreg._study.findings import HasFindings, findings_of
from jaxreg._study.naming.focal import FocalNaming
from jaxreg._study.naming.groups import Naming
from jaxreg._study.naming.parallel import ParallelNaming
from jaxreg._study.study import Study
from jaxreg.plot._focal import FocalDataset
from jaxreg.plot._groups import GroupDataset
from jaxreg.plot._selection import position_of

Drawn = GroupDataset | FocalDataset
_DRAWN: dict[type[Naming], type[Drawn]] = {
    Naming: GroupDataset,
    ParallelNaming: GroupDataset,
    FocalNaming: FocalDataset,
}


def dataset_of(
    analysis: HasFindings, subgroup: Label, outcome: Label, n_covariates: int | None
) -> Drawn:
    findings = findings_of(analysis)
    roles = findings.study.roles
    if n_covariates not in (None, len(roles.x)):
        raise ValueError(
            f"This plot is for {n_covariates} covariate(s), and the analysis has {len(roles.x)}."
        )
    first = _subgroup_position(findings.study, subgroup) * len(roles.y)
    position = first + position_of("outcome", outcome, list(roles.y))
    return _DRAWN[type(findings.naming)](*findings.about(position))


def _subgroup_position(study: Study, subgroup: Label) -> int:
    def plain(labels: tuple[Label, ...]) -> Label:
        return labels[0] if len(labels) == 1 else labels

    if not study.roles.splits:
        return position_of("subgroup", subgroup, list(map(plain, study.subgroups)))
    keys = [(plain(by), plain(study.subgroups[i])) for by, levels in study.splits for i in levels]
    return 0 if subgroup is None else 1 + position_of("subgroup", subgroup, keys[1:])
