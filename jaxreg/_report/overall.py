"""The part of a digest that is about effects pooled over the subgroups."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import has_numbers
from jaxreg._core.text import (
    Span,
    as_opening,
    confidence,
    counted,
    interval,
    listed,
    number,
    position,
    pvalue,
)
from jaxreg._fitting.design.factors import may_span_clusters
from jaxreg._report import wording
from jaxreg._report.caution import Caution
from jaxreg._report.document import Block, Table
from jaxreg._study.findings import Findings
from jaxreg._study.study import EVERY

_MAX_CONTRASTS, _N_EXTREME = 6, 3
_SMALL_DF = 30


def is_shown(findings: Findings) -> bool:
    """Outcomes have units of their own, so only a few of them and of the pairs can be listed."""
    is_few = len(findings.study.roles.y) * len(findings.options.pairs) <= _MAX_CONTRASTS
    return is_few and findings.is_pooled


def answer(findings: Findings) -> Iterator[str]:
    x = listed(findings.naming.covariates)
    if _has_one_slope(findings):
        term = findings.naming.terms[0]
        yield from _clearest(findings, "slope_difference", "the slope of ", f" on {term}")
    where = f" over each one's {x}" if findings.study.spec.is_curve else f" at each one's mean {x}"
    if findings.options.is_parallel:
        yield from _clearest(findings, "ancova", "the adjusted ", "")
    else:
        yield from _clearest(findings, "average_distance", "the average ", where)


def _has_one_slope(findings: Findings) -> bool:
    return findings.study.spec.n_covariates == 1


def _clearest(findings: Findings, name: str, before_y: str, after_y: str) -> Iterator[str]:
    """Of the outcome and the pair with the least p-value, if any has one."""
    effects, alpha = findings.overall[name], findings.options.alpha
    if not has_numbers(effects.status).any():
        return
    outcome, pair = divmod(int(np.nanargmin(effects.pvalue)), len(findings.options.pairs))
    effect, count = take(effects, (outcome, pair)), effects.pvalue.size
    scale = None if name == "slope_difference" else findings.naming.scale
    y = findings.naming.measure(outcome) if scale else findings.naming.level(outcome)
    subject = before_y + (y.removeprefix("the ") if scale else y) + after_y
    text = f"Over {counted(effect.n_used, 'subgroup')},"
    text += f" the clearest of {count} comparisons is that" * (count > 1)
    text += f" {wording.gap_text(findings, subject, effect, pair, scale)}."
    text += " That leaves its sign open." * bool(effect.pvalue >= alpha)
    what = "it"
    if name == "average_distance":
        effect = take(findings.at_common_x[1], (outcome, pair))
        what = f"the {_common_gap(findings)}"
    if np.isnan(effect.heterogeneity_pvalue):
        yield text
        return
    p = wording.p_text(effect.heterogeneity_pvalue)
    if effect.heterogeneity_pvalue < alpha:
        spread = number(effect.tau, 3)
        yield (
            f"{text} {as_opening(what)} varies among them ({p}), with a standard "
            f"deviation of {spread}{findings.naming.in_units}."
        )
    else:
        yield f"{text} The data do not show that {what} varies among them ({p})."


def _common_gap(findings: Findings) -> str:
    study, point = findings.study, findings.at_common_x[0]
    ends = study.observed(EVERY)
    spans = map(Span, ends[..., 0].min(0), ends[..., 1].max(0), map(study.is_date, study.roles.x))
    return f"{findings.naming.gap} at " + listed(
        f"{name} = {position(x, span)}"
        for name, x, span in zip(findings.naming.covariates, point, spans)
    )


def cautions(findings: Findings) -> Iterator[Caution]:
    if not (findings.is_pooled or findings.is_a_split):
        return
    effect = findings["slope_difference" if "slope_difference" in findings else "average_distance"]
    df = np.fmin.reduce(effect.df.reshape(findings.study.n_datasets, -1), 1)
    # On average a squared t ratio is df / (df - 2), and tau takes the excess for variation.
    excess = 2 / np.maximum(df[np.isfinite(df)] - 2, 1)
    if not findings.is_a_split and excess.size > 1 and excess.mean() > 2 / (_SMALL_DF - 2):
        rough = (
            f"With under {_SMALL_DF} degrees of freedom, standard errors are rough. That "
            "overstates "
            "the overall effects' tau and I^2, though not the evidence that effects vary."
        )
        yield Caution.where("small_subgroups", df < _SMALL_DF, lambda _: rough)
    if findings.study.roles.cluster is not None:
        rows = findings.study.rows
        assert rows.cluster is not None
        spans = may_span_clusters(np.where(rows.has_design(), rows.cluster, -1), rows.segment)
        shared = "Clusters span the subgroups, which the overall effects take to be independent."
        if findings.is_a_split:
            by = listed(findings.study.roles.by)
            shared = (
                f"Clusters span the levels of {by}, which its test of interaction takes to be "
                "independent, so that test can miss its level."
            ) + findings.naming.crossing_advice(by)
        yield Caution.where("shared_clusters", np.isfinite(df) & spans, lambda _: shared)


def blocks(findings: Findings) -> Iterator[Block]:
    roles, naming, rows = findings.study.roles, findings.naming, []
    names = ["slope_difference"] * _has_one_slope(findings) + ["average_distance", "ancova"]
    effects = {findings.by_name[name].title: findings.overall[name] for name in names}
    effects[common := _common_gap(findings)] = findings.at_common_x[1]
    cases = list(itertools.product(range(len(roles.y)), range(len(findings.options.pairs))))
    for (outcome, pair), (title, pooled) in itertools.product(cases, effects.items()):
        effect = take(pooled, (outcome, pair))
        label = f"{naming.outcome(outcome)}, " * (len(roles.y) > 1) + naming.contrast(pair)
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
        if title not in (common, "slope difference", "interaction"):
            spread = [""] * len(spread)
        if np.isfinite(effect.estimate):
            rows.append([*[label] * (len(cases) > 1), title, *mean, *spread])
    if not rows:
        return
    header = ["effect", "mean", f"{confidence(findings.options.alpha)} interval", "p", "tau", "I^2"]
    header = [*["contrast"] * (len(cases) > 1), *header, "new subgroup"]
    yield Table(header, rows, 1 + (len(cases) > 1))
    yield (
        "Tau is the standard deviation of the true effects, and the last column predicts one more. "
        f"Gaps can be said to vary only at a common {listed(naming.covariates)}."
    )
    if naming.scale.units:
        ratios = f" The table of overall effects has the {naming.scale.ratio}s."
        yield f"These are all in {naming.scale.units}." + ratios * bool(naming.scale.ratio)
    if len(cases) == 1:
        yield from _standing_out(findings, common)


def _standing_out(findings: Findings, title: str) -> Iterator[str]:
    pooled = findings.at_common_x[1]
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
