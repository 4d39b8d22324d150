"""What a report says of the controls: their effects, and the values at which they are held."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.text import label_text, listed, number, some_of
from jaxreg._report.document import MAX_ROWS, Block, Table
from jaxreg._study.findings import Findings
from jaxreg._study.naming.scale import exponential

_MOST_NAMED = 4


def controls(findings: Findings, dataset: int) -> Iterator[Block]:
    """A factor's levels are each compared with the one that the fit left out."""
    study, fit, ratio = findings.study, take(findings.fit, dataset), findings.naming.scale.ratio
    if fit.adjust_slope is None or fit.adjust_stderr is None or np.isnan(fit.adjust_slope).all():
        return
    aside = [level.control for level, n_rows in study.set_aside.items() if n_rows[dataset]]
    rows, unlisted = [], []
    for name in study.roles.adjust:
        places = [i for i, own in enumerate(study.controls) if own == name]
        labels = {i: label_text(name) for i in places}
        if name in study.factors and (
            kept := [i for i in places if np.isfinite(fit.adjust_slope[i])]
        ):
            levels = dict(zip(places, map(label_text, study.factors[name])))
            base = [level for i, level in levels.items() if i not in (*kept, *aside)]
            against = base[0] if len(base) == 1 else "the rest"
            labels = {i: f"{label_text(name)}: {levels[i]} - {against}" for i in kept}
        elif name in study.factors:
            labels = {places[0]: label_text(name)}
        if len(labels) > MAX_ROWS:
            unlisted.append(name)
            continue
        for i, label in labels.items():
            slope, error = fit.adjust_slope[i], fit.adjust_stderr[i]
            ratios = [number(exponential(slope))] if ratio else []
            rows.append([label, number(slope), number(error, 3), *ratios])
    if rows:
        effect = "slope or effect" if study.factors else "slope"
        yield Table(["control", effect, "se", *([ratio] if ratio else [])], rows)
    if any(slope == "-" for _, slope, *_ in rows):
        yield "A control without a slope follows from the other terms, and adds nothing."
    if unlisted:
        yield f"The levels of {listed(unlisted)} are too many to list."


def _means(findings: Findings, dataset: int, groups: np.ndarray) -> np.ndarray:
    """The controls' weighted means over these groups."""
    study = findings.study
    if (known := study.control_moments) is not None:
        moments = take(known.values.moments, known.position[dataset])
        return np.average(moments.mean[groups], 0, moments.weight[groups])
    used = study.rows_of(dataset) & groups[study.rows.group]
    return np.average(study.rows.controls[:, used], 1, study.row_weights[used])


def held_at(findings: Findings, dataset: int, groups: np.ndarray) -> str:
    """What follows "at x = 0", for lines that rest on the rows of these groups."""
    study = findings.study
    numeric = [(i, name) for i, name in enumerate(study.controls) if name not in study.factors]
    factors = [label_text(name) for name in (*study.factors, *study.roles.absorb)]
    parts = []
    if numeric:
        means = _means(findings, dataset, groups)
        values = [f"{label_text(name)} = {number(means[i])}" for i, name in numeric]
        parts.append(
            f"{some_of(values, _MOST_NAMED)} ({'its mean' if len(values) == 1 else 'their means'})"
        )
    if factors:
        parts.append(f"the levels of {some_of(factors, _MOST_NAMED)} in their observed shares")
    return f", with {', and '.join(parts)}" if parts else ""
