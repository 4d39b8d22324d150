"""All the warnings that change how to read a report's answer, and those about the design."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import counted, label_text, listed, option, position, some_of
from jaxreg._fitting.moments.moments import extent_of
from jaxreg._report import (
    assumptions,
    crossed,
    families,
    levels,
    mixed,
    overall,
    parallel,
    potency,
    survival,
)
from jaxreg._report.causes import Causes
from jaxreg._report.caution import Caution, merged
from jaxreg._study.combined import Combined
from jaxreg._study.findings import Findings
from jaxreg._tables.labels import as_number

_MANY_VALUES = 10
_MANY_DROPPED = 0.1


def all_cautions(combined: Combined) -> list[Caution]:
    """Those that apply to any dataset, with the gravest first."""
    every = merged((datasets, _cautions(findings)) for datasets, findings in combined.parts)
    return [caution for caution in every if caution.datasets]


def _cautions(findings: Findings) -> list[Caution]:
    fit, ancova = findings.fit, findings["equal_adjusted_means"].status
    is_rough = (fit.status == Status.LOW_PRECISION) | (ancova == Status.LOW_PRECISION)
    rough = f"In these results {Status.LOW_PRECISION.message}."
    return [
        Caution.where("low_precision", is_rough, lambda _: rough),
        _said(
            "missing_result",
            ~has_numbers(fit.status) | ~has_numbers(ancova),
            partial(_what_exists, findings),
        ),
        _missing_tests(findings),
        *parallel.cautions(findings),
        *_numeric_group(findings),
        *crossed.cautions(findings),
        *mixed.cautions(findings),
        *families.cautions(findings),
        *survival.cautions(findings),
        *assumptions.cautions(findings),
        *potency.cautions(findings),
        _set_aside(findings),
        _many_dropped(findings),
        _said("extrapolation", _may_extrapolate(findings), partial(_extrapolation, findings)),
        _lost_resamples(findings),
        *levels.cautions(findings),
        *overall.cautions(findings),
    ]


def _said(kind: str, candidates: np.ndarray, sentences: Callable[[int], Iterator[str]]) -> Caution:
    """For the candidates of which there is something to say."""
    message = cache(lambda dataset: " ".join(sentences(dataset)))
    return Caution(kind, list(filter(message, np.flatnonzero(candidates).tolist())), message)


def _lost_resamples(findings: Findings) -> Caution:
    n_lost = np.zeros(findings.study.n_datasets, int)
    for limits in (finding.result for finding in findings if finding.beside):
        n_lost += (limits.status == Status.LOST_RESAMPLES).reshape(n_lost.size, -1).sum(1)

    def message(dataset: int) -> str:
        options = findings.options
        wild = options.advise(scheme="wild") if options.scheme == "pairs" else None
        mend = (
            f"Use the t interval, or {wild}"
            if wild == option("scheme", "wild")
            else "Use the t interval"
        )
        intervals = counted(n_lost[dataset], "bootstrap interval")
        return (
            f"Too many resamples could not be fitted for {intervals}, which cannot be trusted and "
            f"may be far too narrow. {mend}."
        )

    return Caution.where("lost_resamples", n_lost > 0, message)


def _missing_tests(findings: Findings) -> Caution:
    """Those that fail although the groups were compared, as a joint test of few clusters may."""
    is_compared = {"equal_slopes": findings.is_compared}
    is_compared |= dict.fromkeys(
        ("equal_lines", "equal_intercepts"), has_numbers(np.asarray(findings.fit.status))
    )
    if findings.study.spec.bends:  # x = 0 is as a rule far outside a curve's data.
        del is_compared["equal_intercepts"]
    is_lost = {name: own & ~has_numbers(findings[name].status) for name, own in is_compared.items()}

    def message(dataset: int) -> str:
        lost = [findings.by_name[name] for name in is_lost if is_lost[name][dataset]]
        cause = Status(lost[0].result.status[dataset]).message
        if findings.study.spec.is_clustered and findings.study.spec.is_robust:
            name = label_text(findings.study.roles.cluster)
            cause = f"too few clusters of {name} carry so many coefficients to test them at once"
        return f"There is no test of {listed(test.title for test in lost)}: {cause}."

    return Caution.where("missing_test", np.any([*is_lost.values()], 0), message)


def _numeric_group(findings: Findings) -> Iterator[Caution]:
    study = findings.study
    if len(study.groups) >= _MANY_VALUES and None not in map(as_number, study.groups):
        message = (
            f"{label_text(study.roles.group)} has {len(study.groups)} numeric values, and each got "
            "a line of its own."
        )
        unsuited = dict.fromkeys(["group", "reference"])
        if advice := findings.options.advise(focal=study.roles.group, **unsuited):
            message += f" If it is a quantity, use {advice}."
        yield Caution("numeric_group", list(range(study.n_datasets)), lambda _: message)


def _set_aside(findings: Findings) -> Caution:
    levels = findings.study.set_aside
    n_rows = sum(levels.values(), np.zeros(findings.study.n_datasets, int))

    def message(dataset: int) -> str:
        named = [
            f"{label_text(level.column)} is {label_text(level.label)}"
            for level, counts in levels.items()
            if counts[dataset]
        ]
        where = some_of(named, 6).replace(" and ", " or ")
        seen = f"{findings.naming.outcome(dataset)} never varies"
        if findings.study.roles.observed is not None:
            seen = "There are no events"
        return (
            f"{seen} where {where}. Such rows tell "
            f"nothing about the other effects, so {counted(n_rows[dataset], 'row')} had to be set "
            "aside, and averages are over the rest."
        )

    return Caution.where("rows_set_aside", n_rows > 0, message)


def _many_dropped(findings: Findings) -> Caution:
    """The paragraph on the methods counts them in any case."""
    given = findings.study.sizes.repeat(len(findings.study.roles.y))
    share = 1 - np.sum(findings.fit.count, -1, np.int64) / given
    dropout = ""
    if findings.study.spec.is_mixed:
        dropout = (
            " The mixed model allows for dropout that depends on what was observed, and no other."
        )
    return Caution.where(
        "dropped_rows",
        share >= _MANY_DROPPED,
        lambda i: (
            f"{share[i]:.0%} of the rows were dropped, and the results describe only the others."
            + dropout
        ),
    )


def _what_exists(findings: Findings, dataset: int) -> Iterator[str]:
    """Which results are missing and why, and which rows the others rest on."""
    status, ancova = findings.fit.status[dataset], findings["equal_adjusted_means"].status[dataset]
    if status == ancova == Status.SLOPES_ONLY:  # A report says so by itself.
        return
    cause = None if findings.is_compared[dataset] else Causes(findings, dataset).of(status)
    is_one_of_many = findings.study.n_datasets * findings.options.n_studies > 1
    if cause and is_one_of_many:  # A full report opens with it.
        yield f"{findings.naming.not_compared}: {cause}."
    if findings.study.spec.is_focal:
        return
    if not has_numbers(ancova):
        parallel_cause = Causes(findings, dataset, is_parallel=True).of(ancova)
        same = "For the same reason there is no overall ANCOVA."
        yield same if parallel_cause == cause else f"There is no overall ANCOVA: {parallel_cause}."
    if cause and has_numbers(findings["ancova"].status[dataset]).any():
        used = findings.fit.count[dataset].sum()
        yield f"ANCOVA and the adjusted means need only a common slope, and use all {used:,} rows."
    if cause and has_numbers(findings.pair_status[dataset]).any():
        yield (
            f"The other effects and the regions rest on the {findings.rows_in_lines[dataset]:,} "
            "rows of the groups that have a line."
        )


def _may_extrapolate(findings: Findings) -> np.ndarray:
    """Whether any group lacks data at the mean x, as one must if two do not overlap."""
    extent, count = extent_of(findings.study.state.moments), findings.fit.count
    if findings.study.spec.bends:
        return np.asarray(findings.has_short_range.any(1))
    mean = np.fmax.reduce(
        findings["average_distance"].at.reshape(len(count), len(findings.options.pairs), -1), 1
    )[:, None]
    mean = np.log(mean) if findings.study.spec.curve == "log" else mean
    low, high = (ends[..., : mean.shape[-1]] for ends in extent[:2])
    is_inside = (low <= mean) & (mean <= high)
    return (~is_inside & (count > 0)[..., None]).any((1, 2))


def _extrapolation(findings: Findings, dataset: int) -> Iterator[str]:
    naming, is_compared = findings.naming, has_numbers(findings.pair_status[dataset])
    pairs = np.flatnonzero(is_compared | has_numbers(findings["ancova"].status[dataset])).tolist()
    for i, x in enumerate(naming.covariates):
        apart = [pair for pair in pairs if not findings.coverage(dataset, pair)[i].overlaps]
        if apart:
            names = [listed(naming.pair(pair)) for pair in apart]
            who = names[0] if len(apart) == 1 else f"the groups of {len(apart):,} pairs"
            yield (
                f"Every comparison of {who} extrapolates a {naming.line} along {x}, and holds only "
                "if that keeps its form where it has no data."
            )
        is_averaged = findings.options.gap_effect == "average_distance"
        if not is_averaged or not is_compared.any() or len(apart) == len(pairs):
            continue
        if findings.study.spec.bends:
            short = np.flatnonzero(findings.has_short_range[dataset])
            yield (
                f"The data of {some_of([naming.named[g] for g in short])} cover only part "
                f"of the range of {x}. The average distance is over all of it, and a curve beyond "
                "its data can be far off. Ask for the gap where all have data, with "
                f"{option('at')}."
            )
            continue
        mean = np.ravel(findings["average_distance"].at[dataset, is_compared.argmax()])[i]
        groups = np.unique(findings.options.pairs[is_compared]).tolist()
        spans = {group: findings.spans(dataset, group)[i] for group in groups}
        lacking = [
            naming.named[g] for g, span in spans.items() if not span.low <= mean <= span.high
        ]
        centre = "geometric mean" if findings.study.spec.is_curve else "mean"
        if lacking:
            yield (
                f"The average distance is the gap at the {centre} {x}, "
                f"{position(mean, spans[groups[0]])}. That is outside the data of "
                f"{some_of(lacking)}, so it extrapolates."
            )
