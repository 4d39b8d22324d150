"""What a digest says of the splits of `by_each`: the whole table first, and then the interactions.

Among many subgroups the smallest p-value is mostly chance, so it never ranks them.
"""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.text import label_text, listed, some_of
from jaxreg._report import wording
from jaxreg._study.combined import Combined

_MOST_ANSWERS = 2


def case_of(combined: Combined, outcome: int, pair: int) -> str:
    """What tells one outcome and pair from the others."""
    findings, own = combined.about(outcome)
    names = [findings.naming.outcome(own)] if len(combined.roles.y) > 1 else []
    return ", ".join(
        names if combined.options.is_one_pair else [*names, findings.naming.contrast(pair)]
    )


def is_clear(combined: Combined, name: str) -> bool:
    """In the whole table, or in an interaction."""
    overall, alpha = combined.adjusted(name)[: len(combined.roles.y)], combined.options.alpha
    return bool((overall < alpha).any() or (combined.interaction(name).adjusted < alpha).any())


def answer(combined: Combined, names: list[str]) -> Iterator[str]:
    """On these effects, of which the first leads."""
    for name in names:
        yield from _in_whole_table(combined, name, name == names[0])
        if np.isfinite(combined.effect(name).estimate).any():
            yield _interactions(combined, name)
    alpha, x, gap = combined.options.alpha, listed(combined.roles.x), combined.first.naming.gap
    if names[0] == "average_distance":
        has_slopes = combined.adjusted("equal_slopes")[: len(combined.roles.y)] < alpha
        if (has_slopes & (combined.interaction(names[0]).adjusted < alpha).any((0, 2))).any():
            yield (
                f"The {gap} also changes with {x}, so levels that differ in {x} can differ in "
                f"their average {gap} for that reason alone."
            )


def _in_whole_table(combined: Combined, name: str, is_leading: bool) -> Iterator[str]:
    outcomes, alpha = slice(len(combined.roles.y)), combined.options.alpha
    effects = take(combined.effect(name), outcomes)
    adjusted = np.where(np.isnan(effects.pvalue), np.nan, combined.adjusted(name)[outcomes])
    if adjusted.size > _MOST_ANSWERS:
        clear = [combined.roles.y[i] for i in np.flatnonzero((adjusted < alpha).any(1))]
        title, total = combined.first.by_name[name].title, len(combined.roles.y)
        if total == 1:
            share = f"{(adjusted < alpha).sum():,} of the {adjusted.size:,} pairs"
        elif clear:
            names = some_of(list(map(label_text, clear)), 6)
            share = f"{len(clear):,} of the {total:,} outcomes: {names}"
        else:
            share = f"none of the {total:,} outcomes"
        yield f"In the whole table, the {title} is clear for {share}."
        return
    lead = {
        "average_distance": "on average ",
        "ancova": f"at the same {listed(combined.roles.x)}, ",
    }
    if combined.options.points is not None:
        lead["difference"] = f"at {combined.first.naming.point(combined.options.points[0])}, "
    for outcome, pair in np.argwhere(adjusted >= 0 if is_leading else adjusted < alpha).tolist():
        effect = take(effects, (outcome, pair))._replace(pvalue=adjusted[outcome, pair])
        claim = wording.effect_text(*combined.about(outcome), name, effect, pair, "adjusted ")
        yield f"In the whole table, {lead.get(name, '')}{claim}."


def _interactions(combined: Combined, name: str) -> str:
    p, alpha = combined.interaction(name).adjusted, combined.options.alpha
    title, splits = combined.first.by_name[name].title, [split.name for split in combined.splits]
    least = np.fmin.reduce(p, (1, 2))
    quiet = [split for split, own in zip(splits, least) if own >= alpha]
    rest = some_of(quiet, 6).replace(" and ", " or ") if quiet else ""
    claims, sentences = [], []
    for split, outcome, pair in sorted(
        map(tuple, np.argwhere(p < alpha).tolist()), key=p.__getitem__
    ):
        case = case_of(combined, outcome, pair)
        what = f"{splits[split]} for {case}" if case else splits[split]
        claims.append(
            f"by {what} (adjusted {wording.p_text(p[split, outcome, pair])} for interaction)"
        )
    if claims:
        sentences.append(f"The {title} differs {some_of(claims)}.")
    if claims and rest:
        sentences.append(f"The data do not show that it differs by {rest}.")
    elif rest:
        which = "the smallest adjusted" if np.isfinite(p).sum() > 1 else "adjusted"
        sentences.append(
            f"The data do not show that the {title} differs by {rest} (for interaction, {which} "
            f"{wording.p_text(np.nanmin(p))})."
        )
    if lacking := [split for split, own in zip(splits, least) if np.isnan(own)]:
        sentences.append(f"Fewer than two levels of {listed(lacking)} have an estimate to compare.")
    return " ".join(sentences)
