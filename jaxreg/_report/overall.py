"""The part of a digest that is about effects pooled over the subgroups."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxreg._analysis.findings import Findings
from jaxreg._core.batching import take
from jaxreg._core.status import has_numbers
from jaxreg._core.text import confidence, counted, interval, listed, number, pvalue
from jaxreg._report import wording
from jaxreg._report.document import Block, Table

_MAX_CONTRASTS, _N_EXTREME = 6, 3
_SMALL_DF = 30


def is_shown(findings: Findings) -> bool:
    """Outcomes have units of their own, so only a few of them and of the pairs can be listed."""
    is_few = len(findings.study.roles.y) * len(findings.options.pairs) <= _MAX_CONTRASTS
    return is_few and len(findings.study.subgroups) > 1


def answer(findings: Findings) -> Iterator[str]:
    x = listed(findings.naming.covariates)
    if len(findings.study.roles.x) == 1:
        yield from _clearest(findings, "slope_difference", "the slope of ", f" on {x}")
    yield from _clearest(findings, "average_distance", "the average ", f" at equal {x}")


def _clearest(findings: Findings, name: str, before_y: str, after_y: str) -> Iterator[str]:
    """Of the outcome and the pair with the least p-value, if any has one."""
    effects, alpha = findings.overall[name], findings.options.alpha
    if not has_numbers(effects.status).any():
        return
    outcome, pair = divmod(int(np.nanargmin(effects.pvalue)), len(findings.options.pairs))
    effect, count = take(effects, (outcome, pair)), effects.pvalue.size
    subject = before_y + findings.naming.outcome(outcome) + after_y
    text = f"Over {counted(effect.n_used, 'subgroup')},"
    text += f" the clearest of {count} comparisons is that" * (count > 1)
    text += f" {wording.gap_text(findings, subject, effect, pair)}."
    text += " That leaves its sign open." * bool(effect.pvalue >= alpha)
    p = wording.p_text(effect.heterogeneity_pvalue)
    if effect.heterogeneity_pvalue < alpha:
        spread = number(effect.tau, 3)
        yield f"{text} It varies among them ({p}), with a standard deviation of {spread}."
    else:
        yield f"{text} The data do not show that it varies among them ({p})."


def cautions(findings: Findings) -> Iterator[str]:
    df = np.asarray(findings["average_distance"].df)
    if np.isfinite(df).sum() > 1 and np.nanmedian(df) < _SMALL_DF:
        yield (
            f"Most subgroups have under {_SMALL_DF} degrees of freedom, so their standard errors "
            "are rough. That overstates how much effects vary, and the evidence that they do."
        )
    if findings.study.roles.cluster is not None:
        rows = findings.study.rows
        assert rows.cluster is not None
        cluster, segment = rows.cluster[used := rows.has_design()], rows.segment[used]
        home = np.zeros(cluster.max(initial=0) + 1, segment.dtype)
        home[cluster] = segment
        if (home[cluster] != segment).any():
            yield "Clusters span the subgroups, which the overall effects take to be independent."


def blocks(findings: Findings) -> Iterator[Block]:
    roles, naming, rows = findings.study.roles, findings.naming, []
    names = ["slope_difference"] * (len(roles.x) == 1) + ["average_distance", "ancova"]
    cases = list(itertools.product(range(len(roles.y)), range(len(findings.options.pairs))))
    for (outcome, pair), name in itertools.product(cases, names):
        effect = take(findings.overall[name], (outcome, pair))
        label = f"{naming.outcome(outcome)}, " * (len(roles.y) > 1) + naming.contrast(pair)
        numbers = [
            number(effect.estimate, 3),
            interval(effect.low, effect.high, 3),
            pvalue(effect.pvalue),
        ]
        share = "-" if np.isnan(effect.i_squared) else f"{effect.i_squared:.0%}"
        numbers += [
            number(effect.tau, 3),
            share,
            interval(effect.prediction_low, effect.prediction_high, 3),
        ]
        if np.isfinite(effect.estimate):
            rows.append([*[label] * (len(cases) > 1), findings.by_name[name].title, *numbers])
    if not rows:
        return
    header = ["effect", "mean", f"{confidence(findings.options.alpha)} interval", "p", "tau", "I^2"]
    header = [*["contrast"] * (len(cases) > 1), *header, "new subgroup"]
    yield Table(header, rows, 1 + (len(cases) > 1))
    yield "Tau is the standard deviation of the true effects. The last column predicts one more."
    if len(cases) == 1:
        yield from _standing_out(findings)


def _standing_out(findings: Findings) -> Iterator[str]:
    if not findings.overall["average_distance"].tau.item() > 0:
        return
    shrunken = findings.shrunken("average_distance")[:, 0]
    order = np.argsort(shrunken)[: np.isfinite(shrunken).sum()]
    count = min(_N_EXTREME, order.size // 2)
    highest, lowest = (
        listed(
            f"{findings.naming.subgroup(d)} ({number(shrunken[d], 3)})" for d in datasets[:count]
        )
        for datasets in (order[::-1], order)
    )
    yield (
        f"Shrunk towards the mean, the average distance is highest in {highest}, and lowest in "
        f"{lowest}."
    )
