"""What separates a yes/no outcome, a count or events in time, so that no maximum exists."""

import numpy as np

from jaxreg._core.status import Status
from jaxreg._core.text import label_text, listed, number, some_of
from jaxreg._study.findings import Findings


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
