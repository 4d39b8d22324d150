"""How a digest names its datasets, and its warnings: each kind once."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import (
    Number,
    counted,
    listed,
)
from jaxreg._report.causes import Causes
from jaxreg._report.caution import Caution
from jaxreg._report.document import Block, Table
from jaxreg._study.combined import Combined

_MOST_REASONS = 8


def unit_of(combined: Combined) -> str:
    """What a dataset is called."""
    if len(combined.roles.y) == 1:
        return "subgroup"
    return "subgroup-outcome pair" if combined.roles.by else "outcome"


def name_of(combined: Combined, dataset: int) -> str:
    findings, own = combined.about(dataset)
    outcome = findings.naming.outcome(own) if len(combined.roles.y) > 1 else ""
    return " of ".join(filter(None, [outcome, findings.naming.subgroup(own)]))


def warnings(combined: Combined, warned: list[Caution]) -> Iterator[Block]:
    yield from _failures(combined)
    # The failures count the missing results.
    shown = [caution for caution in warned if caution.kind != "missing_result"]
    yield from (_in_which(combined, caution) for caution in shown)
    if any(map(_differs, shown)):
        yield f"The table of warnings has every {unit_of(combined)}'s own."


def _differs(caution: Caution) -> bool:
    return caution.message(caution.datasets[0]) != caution.message(caution.datasets[-1])


def _in_which(combined: Combined, caution: Caution) -> str:
    """A warning's first message, after the datasets that have it."""
    datasets = caution.datasets
    names = [name_of(combined, dataset) for dataset in datasets[:3]]
    has_commas = any(", " in name for name in names)
    lead = f"In {'; in '.join(names) if has_commas else listed(names)}"
    if len(datasets) > len(names):
        lead = f"In {len(datasets):,} of the {counted(combined.n_datasets, unit_of(combined))}"
    if _differs(caution):
        lead += f". For example, in {names[0]}"
    return f"{lead}: {caution.message(datasets[0])}"


def _failures(combined: Combined) -> Iterator[Block]:
    unit, naming = unit_of(combined), combined.first.naming
    status, group_status, count, is_fitted, failed, ancova = combined.stacked(
        lambda own: (
            own.fit.status,
            own.fit.group_status,
            own.fit.count,
            own.is_fitted,
            ~own.is_compared,
            own["equal_adjusted_means"].status,
        )
    )

    def cause(dataset: int, status: Number, group: int | None = None) -> str:
        return Causes(*combined.about(dataset)).of(status, group)

    only_slopes = np.flatnonzero(status == Status.SLOPES_ONLY).tolist()
    if only_slopes:
        yield (
            f"In {counted(len(only_slopes), unit)} only the {naming.slope}s can be compared: "
            f"{cause(only_slopes[0], Status.SLOPES_ONLY)}."
        )
    no_slopes = is_fitted & (group_status == Status.COLLINEAR) & ~failed[:, None]
    if no_slopes.any():
        dataset, group = np.argwhere(no_slopes)[0].tolist()
        yield (
            f"In {counted(no_slopes.any(1).sum(), unit)} the groups' own slopes are lost: "
            f"{cause(dataset, Status.COLLINEAR, group)}."
        )
    reasons = Counter(cause(i, status[i]) for i in np.flatnonzero(failed).tolist())
    if reasons:
        yield f"{counted((~failed).sum(), unit)} compared; {failed.sum():,} could not be:"
        rows = [[f"{n:,}", why] for why, n in reasons.most_common(_MOST_REASONS)]
        yield Table(["count", "reason"], rows, 0, True)
    if len(reasons) > _MOST_REASONS:
        yield "The table's status column has the rest."
    if with_ancova := (failed & has_numbers(ancova)).sum():
        verb = "has" if with_ancova == 1 else "have"
        yield f"ANCOVA needs only a common slope, so {with_ancova:,} of these still {verb} it."
    if n_partial := (~failed & (count == 0).any(-1)).sum():
        yield f"{n_partial:,} of those compared lack a group, and were compared on the others."
