"""The phrases that the reports share."""

from collections.abc import Iterable, Iterator

import numpy as np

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
from jaxreg._core.types import PyTree
from jaxreg._fitting.design.factors import CLUSTERED
from jaxreg._inference.regions.results import CrossingPoint, Stretch
from jaxreg._study.combined import NAMED_OUTCOMES, Combined
from jaxreg._study.coverage import Coverage
from jaxreg._study.findings import Findings
from jaxreg._study.naming.scale import PLAIN, Scale

_NAMED_CONTROLS = 6
CLASSICAL = "classical p"


def outcomes_text(combined: Combined) -> str:
    outcomes = range(len(combined.roles.y))
    if len(outcomes) > NAMED_OUTCOMES:
        return counted(len(outcomes), "outcome")
    return listed(findings.naming.modelled(own) for findings, own in map(combined.about, outcomes))


def title(combined: Combined) -> str:
    roles, naming, spec = combined.roles, combined.first.naming, combined.first.study.spec
    parts = [naming.title(outcomes_text(combined), combined.x_text(spec.curve == "log"))]
    if controls := [*map(label_text, roles.adjust), *map(label_text, roles.absorb)]:
        parts.append(f"adjusted for {some_of(controls, _NAMED_CONTROLS)}")
    if not spec.traits.is_linear:
        parts.append(f"by {naming.method}")
    if spec.is_mixed:
        effects = "intercept" if spec.n_random == 1 else "intercept and slope"
        parts.append(f"with a random {effects} for each {label_text(roles.cluster)}")
    return ", ".join(parts)


def family_text(findings: Findings, x: str, dataset: int | None) -> str:
    """What a simultaneous region holds for: one dataset's, or each one's."""
    request, over = findings.options.request, []
    if request.over_x:
        over.append(_all_x(findings, x, dataset))
    if request.over_pairs and len(findings.study.groups) > 2:
        over.append(f"all pairs{which_pairs(findings)}")
    if request.n_outcomes > 1:
        count = request.n_outcomes
        over.append("both outcomes" if count == 2 else f"all {count:,} outcomes")
    if not over:
        return f"one value of {x} at a time"
    if request.over_x:
        return f"{listed(over)} at once"
    return f"{listed(over)} at once, but one value of {x} at a time"


def _all_x(findings: Findings, x: str, dataset: int | None) -> str:
    study, within = findings.study, findings.options.within
    if within is None and not study.spec.is_curve:
        return f"all values of {x}"
    if not isinstance(within, tuple):
        if dataset is None or not findings.is_fitted[dataset].any():
            return f"all {x} in the observed range"
        within = tuple(study.observed(dataset)[0])
    span = Span(within[0], within[1], study.is_date(study.roles.x[0]))
    return f"all {x} from {range_text(span, span)}"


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


def evidence_text(
    findings: Findings, effect: PyTree, scale: Scale = PLAIN, p_name: str = ""
) -> str:
    """An effect's interval and its p-value. The signs are those of the tables."""
    low, high = map(scale.text, (effect.low, effect.high))
    level = confidence(findings.options.alpha)
    if findings.options.alternative != "two-sided" and np.isinf([effect.low, effect.high]).any():
        limit = f"upper limit {high}" if np.isinf(effect.low) else f"lower limit {low}"
        return f"{level} {limit}, {p_name}one-sided {p_text(effect.pvalue)}"
    return f"{level} interval {low} to {high}, {p_name}{p_text(effect.pvalue)}"


def effect_text(
    findings: Findings, dataset: int, name: str, effect: PyTree, pair: int, p_name: str = ""
) -> str:
    """Such as "math is 1.2 higher in Male than in Female (95% interval ...)".

    `name` is the finding's, and `p_name` goes before a p-value that is not the interval's.
    """
    naming = findings.naming
    subject, scale = naming.measure(dataset), naming.scale
    if name == "slope_difference":
        subject, scale = f"the slope of {naming.level(dataset)} on {listed(naming.terms)}", PLAIN
    elif name == "response_distance":
        subject, scale = naming.response(dataset), PLAIN
    is_clear = effect.pvalue < findings.options.alpha
    claim = naming.gap_claim(subject, effect.estimate, is_clear, pair, scale)
    return f"{claim} ({evidence_text(findings, effect, scale, p_name)})"


def p_text(value: Number) -> str:
    text = pvalue(value)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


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
    has_df = spec.traits.has_error_variance or spec.covariance in ("robust", *CLUSTERED)
    if has_df:
        return "F"
    return "chi-square" if "proportional_hazards" in findings else "Wald chi-square"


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
