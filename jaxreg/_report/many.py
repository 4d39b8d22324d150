"""What the reports on many datasets share: their warnings, counts of rejections and rows."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from jaxreg._across.multiplicity import METHODS
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import (
    counted,
    listed,
)
from jaxreg._report import crossed, wording
from jaxreg._report.causes import Causes
from jaxreg._report.caution import Caution
from jaxreg._report.document import Block, Heading, Table
from jaxreg._study.findings import Findings

_MOST_REASONS = 8


def unit_of(findings: Findings) -> str:
    """What a dataset is called."""
    if len(findings.study.roles.y) == 1:
        return "subgroup"
    return "subgroup-outcome pair" if findings.study.roles.by else "outcome"


def name_of(findings: Findings, dataset: int) -> str:
    outcome = findings.naming.outcome(dataset) * (len(findings.study.roles.y) > 1)
    return " of ".join(filter(None, [outcome, findings.naming.subgroup(dataset)]))


def warnings(findings: Findings, warned: list[Caution], unit: str) -> Iterator[Block]:
    """Each kind once, with the first dataset's message."""
    yield from _failures(findings, unit)
    is_cut = False
    for caution in warned:
        if caution.kind == "missing_result":  # The failures have counted these.
            continue
        yield in_which(findings, caution, unit)
        is_cut |= _differs(caution)
    if is_cut:
        yield f"The table of warnings has every {unit}'s own."


def _differs(caution: Caution) -> bool:
    return caution.message(caution.datasets[0]) != caution.message(caution.datasets[-1])


def in_which(findings: Findings, caution: Caution, unit: str) -> str:
    """A warning's first message, after the datasets that have it."""
    datasets = caution.datasets
    names = [name_of(findings, dataset) for dataset in datasets[:3]]
    has_commas = any(", " in name for name in names)
    lead = f"In {'; in '.join(names) if has_commas else listed(names)}"
    if len(datasets) > len(names):
        lead = f"In {len(datasets):,} of the {counted(findings.study.n_datasets, unit)}"
    if _differs(caution):
        lead += f". For example, in {names[0]}"
    return f"{lead}: {caution.message(datasets[0])}"


def _failures(findings: Findings, unit: str) -> Iterator[Block]:
    status, present = findings.fit.status, (findings.fit.count > 0).sum(-1)
    failed = ~findings.is_compared
    if (only_slopes := np.flatnonzero(status == Status.SLOPES_ONLY)).size:
        cause = Causes(findings, int(only_slopes[0])).of(Status.SLOPES_ONLY)
        count = counted(only_slopes.size, unit)
        yield f"In {count} only the {findings.naming.slope}s can be compared: {cause}."
    no_slopes = (findings.is_fitted & (findings.fit.group_status == Status.COLLINEAR)) & ~failed[
        :, None
    ]
    if no_slopes.any():
        dataset, group = np.argwhere(no_slopes)[0].tolist()
        cause = Causes(findings, dataset).of(Status.COLLINEAR, group)
        count = counted(no_slopes.any(1).sum(), unit)
        yield f"In {count} the groups' own slopes are lost: {cause}."
    if failed.any():
        yield f"{counted((~failed).sum(), unit)} compared; {failed.sum():,} could not be:"
    reasons = Counter(
        Causes(findings, dataset).of(status[dataset]) for dataset in np.flatnonzero(failed).tolist()
    )
    if reasons:
        yield Table(
            ["count", "reason"],
            [[f"{n:,}", why] for why, n in reasons.most_common(_MOST_REASONS)],
            0,
            True,
        )
    if len(reasons) > _MOST_REASONS:
        yield "The table's status column has the rest."
    if with_ancova := (failed & has_numbers(findings["equal_adjusted_means"].status)).sum():
        yield (
            f"ANCOVA needs only a common slope, so {with_ancova:,} of these still "
            f"{'has' if with_ancova == 1 else 'have'} it, from every row."
        )
    if partial := (~failed & (present < len(findings.naming.groups))).sum():
        yield (
            f"{partial:,} of those compared lack a group, and were compared on the groups that "
            "they have."
        )


def rejections(findings: Findings) -> Iterator[Block]:
    alpha, method = findings.options.alpha, METHODS[findings.options.correction]
    shown = [finding for finding in findings if finding.is_test]
    shown += [finding for finding in findings if finding.in_digest]
    if findings.study.spec.bends:
        shown = [finding for finding in shown if finding.name != "equal_intercepts"]
    if findings.has_only_slopes:
        shown = [finding for finding in shown if np.isfinite(finding.result.pvalue).any()]

    counts = [(each.title, each.result.pvalue, findings.adjusted(each.name)) for each in shown]
    if findings.terms is not None:
        counts[:0] = crossed.rejections(findings, findings.terms)

    def row(title: str, p: np.ndarray, adjusted: np.ndarray) -> list[str]:
        n = np.isfinite(p).sum()
        rejected = (f"{(values < alpha).sum():,}" for values in (adjusted, p))
        return [title, f"{n:,}", *rejected, f"{alpha * n:,.1f}"]

    yield Heading(f"Rejections at {alpha:g}, after {method} adjustment and before")
    header = ["test", "tests", "adjusted", "unadjusted", "expected by chance"]
    yield Table(header, [row(*each) for each in counts])


def rows_text(findings: Findings) -> str:
    study = findings.study
    used = np.asarray(findings.fit.count).sum(-1).reshape(-1, len(study.roles.y))
    used = used[study.splits[0].subgroups].sum(0)
    text = wording.rows_text(findings, used.max(), study.n_rows - used.max())
    if (fewer := used < used.max()).any():
        text += (
            f" Each outcome keeps its own rows: {fewer.sum():,} of them "
            f"{'has' if fewer.sum() == 1 else 'have'} fewer, down to {used.min():,}."
        )
    return text
