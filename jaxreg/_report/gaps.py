"""The sentences on how large a gap is: at the points that the user chose, or else on average."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import Status, has_numbers
from jaxreg._core.text import Span, listed, names_flags, option, position
from jaxreg._core.types import AnyArray
from jaxreg._inference.t_tests import Effect
from jaxreg._report import wording
from jaxreg._study.findings import Findings

_MOST_POINTS = 3


def clearest(effects: Effect) -> int:
    """The pair with the least p-value."""
    strength = np.nan_to_num(np.abs(effects.statistic), nan=-1)
    return int(np.lexsort((-strength, effects.pvalue))[0])


def sentence(findings: Findings, dataset: int, name: str, effects: Effect, lead: str) -> str:
    """On one dataset's effects, of which several pairs have their clearest told."""
    pair, options = clearest(effects), findings.options
    claim = wording.effect_text(findings, dataset, name, take(effects, pair), pair)
    if options.is_one_pair:
        return f"{lead}, {claim}."
    n_clear, n_pairs = (effects.pvalue < options.alpha).sum(), np.isfinite(effects.pvalue).sum()
    method = f"({options.pair_method}'s method)"
    if n_pairs == 1:
        return f"{lead}, one pair can be compared {method}: {claim}."
    if options.alternative != "two-sided":
        method = f"{'downwards' if options.alternative == 'less' else 'upwards'} {method}"
    if n_clear == 0:
        return f"{lead}, none of the {n_pairs:,} pairs clearly differs {method}. At most, {claim}."
    verb = "differs" if n_clear == 1 else "differ"
    return f"{lead}, {n_clear:,} of the {n_pairs:,} pairs {verb} {method}. Most clearly, {claim}."


def _extrapolation(findings: Findings, dataset: int, pair: int, point: AnyArray) -> Iterator[str]:
    """Whose data do not reach this point."""
    naming, beyond = findings.naming, []
    for group in dict.fromkeys(findings.options.pairs[pair].tolist()):
        for x, value, span in zip(
            naming.covariates, np.ravel(point), findings.spans(dataset, group)
        ):
            if value < span.low or value > span.high:
                beyond.append(
                    f"the data{naming.whose(group)} ({x} {wording.range_text(span, span)})"
                )
    if beyond:
        yield f"That extrapolates beyond {listed(beyond)}."


def at_points(findings: Findings, dataset: int) -> Iterator[str]:
    assert findings.differences is not None
    effects = take(findings.family_differences or findings.differences.pointwise, dataset)
    points, naming = np.asarray(findings.options.points), findings.naming
    for i, point in enumerate(points[:_MOST_POINTS]):
        here, lead = take(effects, np.s_[:, i]), f"At {naming.point(point)}"
        if has_numbers(here.status).any():
            said = sentence(findings, dataset, "difference", here, lead)
            yield " ".join([said, *_extrapolation(findings, dataset, clearest(here), point)])
        else:
            status = Status(int(here.status[findings.compared_pairs(dataset)[0]]))
            yield f"{lead}, there is no estimate: {status.message}."


def average(findings: Findings, dataset: int) -> Iterator[str]:
    """It holds whether or not the slopes differ."""
    effects, naming = take(findings.leading("average_distance"), dataset), findings.naming
    if np.isfinite(effects.pvalue).any():
        pair, lead = clearest(effects), f"Averaged over the rows' {listed(naming.covariates)}"
        said = sentence(findings, dataset, "average_distance", effects, lead)
        yield " ".join([said, *_extrapolation(findings, dataset, pair, effects.at[pair])])
        yield from on_own_scale(findings, dataset, pair)
    apart = [p for p in findings.compared_pairs(dataset) if not findings.overlaps[dataset, p]]
    if apart:
        yield no_shared_range(findings, dataset, apart)


def on_own_scale(findings: Findings, dataset: int, pair: int) -> Iterator[str]:
    """In probability or in mean count."""
    if "response_distance" not in findings:
        return
    effect = take(findings["response_distance"], (dataset, pair))
    if has_numbers(effect.status):
        p_name = "" if findings.options.is_one_pair else "unadjusted "
        claim = wording.effect_text(findings, dataset, "response_distance", effect, pair, p_name)
        yield f"On its own scale, {claim}."


def no_shared_range(findings: Findings, dataset: int, pairs: list[int]) -> str:
    naming, coverages = findings.naming, findings.coverage(dataset, pairs[0])
    who = listed(naming.pair(pairs[0])) if len(pairs) == 1 else f"{len(pairs):,} of the pairs"
    x = next(x for x, coverage in zip(naming.covariates, coverages) if not coverage.overlaps)
    fact = f"{who} share no range of {x}, so their average gap would be an extrapolation."
    if len(pairs) > 1 or len(coverages) > 1:
        return f"{fact} Ask for the gap at chosen points, with {option('at')}."
    [coverage] = coverages
    later = naming.pair(pairs[0])[int(coverage.other.low > coverage.reference.low)]
    cutoff = _as_point(coverage.both.low, coverage.either)
    return f"{fact} For the gap at the cutoff, where the data of {later} begin, use {cutoff}."


def _as_point(value: float, span: Span) -> str:
    text = position(value, span)
    if names_flags.get():
        return option("at", text)
    return f'at=np.datetime64("{text}")' if span.is_date else f"at={text}"
