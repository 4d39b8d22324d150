"""The part of a digest that is about effects pooled over the subgroups."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxreg._across.pooling import PooledEffect
from jaxreg._core.batching import take
from jaxreg._core.status import has_numbers
from jaxreg._core.text import (
    as_opening,
    confidence,
    counted,
    interval,
    listed,
    number,
    pvalue,
)
from jaxreg._fitting.design.factors import may_span_clusters
from jaxreg._report import wording
from jaxreg._report.caution import Caution
from jaxreg._report.document import Block, Table
from jaxreg._study.combined import Combined
from jaxreg._study.findings import Findings

_MAX_CONTRASTS, _N_EXTREME = 6, 3
_SMALL_DF = 30


def is_shown(combined: Combined) -> bool:
    """Outcomes have units of their own, so only a few of them and of the pairs can be listed."""
    is_few = len(combined.roles.y) * len(combined.options.pairs) <= _MAX_CONTRASTS
    return is_few and combined.first.is_pooled


def _effects(findings: Findings) -> list[str]:
    """The slopes' difference if that is one number, and one gap."""
    names = ["slope_difference"] if findings.study.spec.compared.n_covariates == 1 else []
    gap = findings.options.gap_effect
    return [*names, gap] if np.isfinite(findings.leading(gap).pvalue).any() else names


def answer(findings: Findings) -> Iterator[str]:
    for name in _effects(findings):
        if has_numbers(findings.pooled(name).status).any():
            yield _clearest(findings, name)


def _clearest(findings: Findings, name: str) -> str:
    """Of the outcome and the pair with the least p-value."""
    effects, naming = findings.pooled(name), findings.naming
    outcome, pair = divmod(int(np.nanargmin(effects.pvalue)), len(findings.options.pairs))
    effect, what = take(effects, (outcome, pair)), "it"
    lead = f"Over {counted(effect.n_used, 'subgroup')},"
    if effects.pvalue.size > 1:
        lead += f" the clearest of {effects.pvalue.size} comparisons is that"
    claim = wording.effect_text(findings, outcome, name, effect, pair)
    if name == "average_distance":
        claim = f"on average {claim}"
        effect, what = (
            take(findings.at_common_x[1], (outcome, pair)),
            f"the {_common_gap(findings)}",
        )
    elif name == "difference":
        claim = f"at {naming.point(np.asarray(findings.options.points)[0])} {claim}"
    if np.isnan(effect.heterogeneity_pvalue):
        return f"{lead} {claim}."
    p = wording.p_text(effect.heterogeneity_pvalue)
    if effect.heterogeneity_pvalue >= findings.options.alpha:
        return f"{lead} {claim}. The data do not show that {what} varies among them ({p})."
    return (
        f"{lead} {claim}. {as_opening(what)} varies among them ({p}), with a standard deviation of "
        f"{number(effect.tau, 3)}{naming.in_units}."
    )


def _common_gap(findings: Findings) -> str:
    return f"{findings.naming.gap} at {findings.naming.point(findings.at_common_x[0])}"


def cautions(findings: Findings) -> Iterator[Caution]:
    study, is_a_split = findings.study, findings.options.has_splits and findings.study.roles.by
    if not (findings.is_pooled or is_a_split):
        return
    effect = findings["slope_difference" if "slope_difference" in findings else "average_distance"]
    df = np.fmin.reduce(effect.df.reshape(study.n_datasets, -1), 1)
    # On average a squared t ratio is df / (df - 2), and tau takes the excess for variation.
    excess = 2 / np.maximum(df[np.isfinite(df)] - 2, 1)
    if not is_a_split and excess.size > 1 and excess.mean() > 2 / (_SMALL_DF - 2):
        rough = (
            f"With under {_SMALL_DF} degrees of freedom, standard errors are rough. That "
            "overstates tau and I^2, though not the evidence that the effects vary."
        )
        yield Caution.where("small_subgroups", df < _SMALL_DF, lambda _: rough)
    if study.roles.cluster is None or study.rows.cluster is None:
        return
    clusters = np.where(study.rows.has_design(), study.rows.cluster, -1)
    shared = "Clusters span the subgroups, which the overall effects take to be independent."
    if is_a_split:
        shared = (
            f"Clusters span the levels of {listed(study.roles.by)}, which its test of interaction "
            "takes to be independent, so that test can miss its level."
        )
        crossing = findings.options.advise(
            group=[*study.roles.by, *study.roles.compared], by_each=None
        )
        if crossing:
            shared += f" For a test that allows for them, use {crossing}."
    spans = may_span_clusters(clusters, study.rows.segment)
    yield Caution.where("shared_clusters", np.isfinite(df) & spans, lambda _: shared)


def blocks(findings: Findings) -> Iterator[Block]:
    """An average is over each subgroup's own x, so its spread is given at a common x instead."""
    naming, names, n_outcomes = findings.naming, _effects(findings), len(findings.study.roles.y)
    effects = {findings.by_name[name].title: findings.pooled(name) for name in names}
    without_spread = None
    if "average_distance" in names:
        without_spread = findings.by_name["average_distance"].title
        effects[_common_gap(findings)] = findings.at_common_x[1]
    cases, rows = list(itertools.product(range(n_outcomes), range(len(findings.options.pairs)))), []
    for (outcome, pair), (title, pooled) in itertools.product(cases, effects.items()):
        effect = take(pooled, (outcome, pair))
        if np.isnan(effect.estimate):
            continue
        case = [naming.outcome(outcome)] if n_outcomes > 1 else []
        case += [] if findings.options.is_one_pair else [naming.contrast(pair)]
        mean = [
            number(effect.estimate, 3),
            interval(effect.low, effect.high, 3),
            pvalue(effect.pvalue),
        ]
        spread = [
            number(effect.tau, 3),
            "-" if np.isnan(effect.i_squared) else f"{effect.i_squared:.0%}",
            interval(effect.prediction_low, effect.prediction_high, 3),
        ]
        rows.append(
            [", ".join([*case, title]), *mean, *([""] * 3 if title == without_spread else spread)]
        )
    if not rows:
        return
    limits = f"{confidence(findings.options.alpha)} interval"
    yield Table(["effect", "mean", limits, "p", "tau", "I^2", "new subgroup"], rows)
    yield "Tau is the standard deviation of the true effects. The last column predicts one more."
    if naming.scale.units:
        yield f"These are all in {naming.scale.units}."
    if len(cases) == 1:
        yield from _standing_out(findings, *effects.popitem())


def _standing_out(findings: Findings, title: str, pooled: PooledEffect) -> Iterator[str]:
    if not pooled.tau.item() > 0:
        return
    shrunken = np.ravel(pooled.shrunken)
    order = np.argsort(shrunken)[: np.isfinite(shrunken).sum()]
    count = min(_N_EXTREME, order.size // 2)
    highest, lowest = (
        listed(
            f"{findings.naming.subgroup(d)} ({number(shrunken[d], 3)})" for d in datasets[:count]
        )
        for datasets in (order[::-1], order)
    )
    yield f"Shrunk towards its mean, the {title} is highest in {highest}, and lowest in {lowest}."
