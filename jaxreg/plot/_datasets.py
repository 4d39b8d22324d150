"""The dataset that a user's labels name, as its design draws it."""

from jaxreg._core.types import Label
from jaxreg._study.combined import Combined, HasFindings, findings_of
from jaxreg.plot._focal import FocalDataset
from jaxreg.plot._groups import GroupDataset
from jaxreg.plot._selection import position_of

Drawn = GroupDataset | FocalDataset


def dataset_of(
    analysis: HasFindings, subgroup: Label, outcome: Label, n_covariates: int | None
) -> Drawn:
    combined = findings_of(analysis)
    roles, study = combined.roles, combined.first.study
    if n_covariates not in (None, n_x := len(study.roles.x)):
        raise ValueError(
            f"This plot is for {n_covariates} covariate(s), and the analysis has {n_x}."
        )
    first = _subgroup_position(combined, subgroup) * len(roles.y)
    position = first + position_of("outcome", outcome, list(roles.y))
    return (FocalDataset if study.spec.is_focal else GroupDataset)(*combined.about(position))


def _subgroup_position(combined: Combined, subgroup: Label) -> int:
    def plain(labels: tuple[Label, ...]) -> Label:
        return labels[0] if len(labels) == 1 else labels

    if not combined.splits:
        return position_of("subgroup", subgroup, list(map(plain, combined.first.study.subgroups)))
    keys = [
        (plain(split.columns), plain(level)) for split in combined.splits for level in split.labels
    ]
    return 0 if subgroup is None else 1 + position_of("subgroup", subgroup, keys)
