"""The phrases that the reports share."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.text import (
    Number,
    Span,
    confidence,
    counted,
    label_text,
    listed,
    number,
    position,
    pvalue,
    some_of,
)
from jaxreg._core.types import Label, PyTree
from jaxreg._inference.regions.results import CrossingPoint, Stretch
from jaxreg._study.coverage import Coverage
from jaxreg._study.findings import Findings
from jaxreg._study.naming.groups import NAMED_OUTCOMES
from jaxreg._study.naming.scale import Scale

_NAMED_CONTROLS = 6
CLASSICAL = "classical p"


def model_text(findings: Findings, outcomes: Iterable[Label]) -> str:
    roles, outcomes = findings.study.roles, list(outcomes)
    names = [*map(label_text, roles.adjust), *map(label_text, roles.absorb)]
    controls = f", adjusted for {some_of(names, _NAMED_CONTROLS)}" if names else ""
    scale = findings.naming.scale
    y = listed(map(scale.modelled, outcomes[:NAMED_OUTCOMES]))
    y = y if len(outcomes) <= NAMED_OUTCOMES else counted(len(outcomes), "outcome")
    method = "" if findings.study.spec.traits.is_linear else f", by {scale.method}"
    if (n_random := findings.study.spec.n_random) > 0:
        effects = "intercept" + " and slope" * (n_random > 1)
        method = f", with a random {effects} for each {label_text(roles.cluster)}"
    return findings.naming.title(y) + controls + method


def sloped(findings: Findings) -> str:
    """What a random slope is on."""
    return "log " * (findings.study.spec.curve == "log") + findings.naming.covariates[0]


def rows_text(findings: Findings, used: Number, dropped: Number) -> str:
    cause = "a missing value"
    if findings.study.roles.weights is not None:
        cause += " or a weight that is not positive"
    if (size := findings.study.roles.size) is not None:
        cause += f" or a 0 in {label_text(size)}"
    if any(part.set_aside for _, part in findings.study.parts):
        cause += " or a control's level in which the outcome never varies"
    lost = f"{dropped:,} dropped for {cause}" if dropped else "none dropped"
    return f"{counted(used, 'row')} used, {lost}."


def units_text(findings: Findings) -> list[str]:
    """How dates and durations were read."""
    units = {"date": "days since 1970-01-01 (UTC)", "duration": "days"}
    named = defaultdict(list)
    for name, kind in findings.study.times.items():
        named[kind].append(name)
    return [
        f"{listed(names)} {'is' if len(names) == 1 else 'are'} measured in {units[kind]}."
        for kind, names in named.items()
    ]


def family_text(findings: Findings, dataset: int | None = None) -> str:
    """What a simultaneous region holds for: one dataset's, or each one's."""
    request, within = findings.options.request, findings.options.within
    x = listed(findings.naming.covariates)
    within = within or ("observed" if findings.study.spec.is_curve else None)
    if within is None:
        all_x = f"all values of {x}"
    elif isinstance(within, str) and (dataset is None or not findings.is_fitted[dataset].any()):
        all_x = f"all {x} in the observed range"
    else:
        low, high = findings.study.observed(dataset or 0)[0] if isinstance(within, str) else within
        span = Span(low, high, findings.study.is_date(findings.study.roles.x[0]))
        all_x = f"all {x} from {range_text(span, span)}"
    over = [all_x] * request.over_x
    over += [f"all pairs{which_pairs(findings)}"] * (
        request.over_pairs and len(findings.study.groups) > 2
    )
    outcomes = (
        "both outcomes" if request.n_outcomes == 2 else f"all {request.n_outcomes:,} outcomes"
    )
    over += [outcomes] * (request.n_outcomes > 1)
    singly = f"one value of {x} at a time"
    if not over:
        return singly
    return f"{listed(over)} at once" + ("" if request.over_x else f", but {singly}")


def which_pairs(findings: Findings) -> str:
    """What follows "pair", unless every two groups are compared."""
    study, which = findings.study, ""
    if findings.options.is_against_reference:
        (reference, _), _ = findings.naming.in_stratum(0)
        which += f" with {reference}"
    if study.crossing is not None:
        which += f" within a level of {listed(study.roles.crossed[:-1])}"
    return which


def range_text(ends: Span | Stretch | CrossingPoint, scale: Span) -> str:
    """`scale` is the range that sets the digits."""
    low, high = (position(end, scale) for end in (ends.low, ends.high))
    if not scale.has_only_ends:
        return f"{low} to {high}"
    return low if low == high else f"{low} and {high}"


def where_text(stretch: Stretch, coverage: Coverage) -> str:
    """A stretch within the range that both groups cover."""
    low, high = (position(end, coverage.either) for end in (stretch.low, stretch.high))
    if coverage.both.has_only_ends:
        return low if low == high else f"{low} or {high}"
    match bool(stretch.low > coverage.both.low), bool(stretch.high < coverage.both.high):
        case True, True:
            return f"between {low} and {high}"
        case True, False:
            return f"above {low}"
        case False, True:
            return f"below {high}"
    return "throughout"


def higher_text(findings: Findings, pair: int, stretch: Stretch, coverage: Coverage) -> str:
    """Such as "higher in Male where ses is above 0.2"."""
    naming, where = findings.naming, where_text(stretch, coverage)
    where = where if where == "throughout" else f"where {naming.covariates[0]} is {where}"
    return f"{naming.direction(pair, stretch.sign)} {where}"


def extrapolation_text(findings: Findings) -> str:
    x = findings.naming.covariates[0]
    return f"The average gap over all the rows' {x} is mostly extrapolation"


def shared_range_text(findings: Findings, dataset: int, pair: int) -> str:
    """What leads up to a pair's average gap, if that is taken only where both have data."""
    [coverage], x = findings.coverage(dataset, pair), findings.naming.covariates[0]
    return (
        f"Averaged only where {listed(findings.naming.pair(pair))} both have data ({x} "
        f"{range_text(coverage.both, coverage.either)})"
    )


def evidence_text(
    findings: Findings, effect: PyTree, scale: Scale | None = None, is_adjusted: bool = False
) -> str:
    """An effect's interval and its p-value. The signs are those of the tables."""
    scale, level = scale or Scale(findings.study), confidence(findings.options.alpha)
    low, high = map(scale.text, (effect.low, effect.high))
    adjusted = "adjusted " if is_adjusted else ""
    return f"{level} interval {low} to {high}, {adjusted}{p_text(effect.pvalue)}"


def p_text(value: Number) -> str:
    text = pvalue(value)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def gap_text(
    findings: Findings,
    subject: str,
    effect: PyTree,
    pair: int,
    scale: Scale | None = None,
    is_adjusted: bool = False,
) -> str:
    """Such as "math is 1.2 higher in Male than in Female (95% interval ...)".

    It is a plain difference, unless it is one of heights on this `scale`. `is_adjusted` says that
    the p-value, unlike the interval, allows for other tests.
    """
    is_clear, scale = effect.pvalue < findings.options.alpha, scale or Scale(findings.study)
    claim = findings.naming.gap_claim(subject, effect.estimate, is_clear, pair, scale)
    return f"{claim} ({evidence_text(findings, effect, scale, is_adjusted)})"


def height_text(
    findings: Findings, dataset: int, effect: PyTree, pair: int, is_adjusted: bool = False
) -> str:
    """The same for a gap between the lines, in the family's own terms."""
    naming = findings.naming
    return gap_text(findings, naming.measure(dataset), effect, pair, naming.scale, is_adjusted)


def response_text(findings: Findings, dataset: int, pair: int) -> str:
    """The average gap on y's own scale."""
    effect = take(findings["response_distance"], (dataset, pair))
    return gap_text(findings, findings.naming.response(dataset), effect, pair)


def capitalised(text: str) -> str:
    """If it starts with a word of the report's own. A column's name keeps its case."""
    return f"T{text[1:]}" if text.startswith("the ") else text


def test_cells(test: PyTree) -> list[str]:
    """Its df, statistic and p-value. On infinite df it is shown as a chi-square."""
    if test.df_den == np.inf:
        return [number(test.df_num), number(test.statistic * test.df_num), pvalue(test.pvalue)]
    df = f"{number(test.df_num)}, {number(test.df_den)}"
    return [df, number(test.statistic), pvalue(test.pvalue)]


def test_text(test: PyTree) -> str:
    """Such as "F(1, 53) = 33.2, p = 4.3e-07"."""
    df, statistic, _ = test_cells(test)
    name = "chi-square" if test.df_den == np.inf else "F"
    return f"{name}({df}) = {statistic}, {p_text(test.pvalue)}"


def statistic_name(findings: Findings) -> str:
    spec = findings.study.spec
    has_df = spec.traits.has_error_variance or spec.is_clustered or spec.covariance == "robust"
    return "F" if has_df else "Wald chi-square"


def disagreement(
    findings: Findings, names: Iterable[str], pvalues: Iterable[Number], classical: Iterable[Number]
) -> Iterator[str]:
    """Why the default and the classical test give different verdicts, if they do."""
    alpha = findings.options.alpha
    differ = [
        name for name, p, q in zip(names, pvalues, classical) if (p - alpha) * (q - alpha) < 0
    ]
    if differ:
        yield (
            f"The two p-values disagree about {listed(differ)}: the classical one holds only if "
            f"{findings.study.spec.traits.assumption}, and p does not assume that."
        )
