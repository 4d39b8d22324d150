"""What a report says of the controls: their effects, and the values at which they are held."""

from collections.abc import Iterator

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.text import label_text, listed, number, some_of
from jaxreg._core.types import Label
from jaxreg._report.document import MAX_ROWS, Block, Table
from jaxreg._study.findings import Findings
from jaxreg._study.naming.scale import exponential

_MOST_NAMED = 4


def controls(findings: Findings, dataset: int) -> Iterator[Block]:
    """Those of the separate lines."""
    fit = take(findings.fit, dataset)
    if fit.adjust_slope is not None and np.isfinite(fit.adjust_slope).any():
        slopes, errors = np.asarray(fit.adjust_slope), np.asarray(fit.adjust_stderr)
        yield from coefficients(findings, dataset, [], slopes, errors)


def coefficients(
    findings: Findings, dataset: int, terms: list[str], slopes: np.ndarray, errors: np.ndarray
) -> Iterator[Block]:
    """The slopes of these terms, and then the controls'."""
    study, ratio = findings.study, findings.naming.scale.ratio
    labels, unlisted = dict(enumerate(terms)), []
    for name in study.roles.adjust:
        own = _labels(findings, dataset, name, slopes[len(terms) :])
        if len(own) > MAX_ROWS:
            unlisted.append(name)
        else:
            labels |= {len(terms) + place: label for place, label in own.items()}
    header = ["term" if terms else "control", "estimate", "se"]
    rows = [[label, number(slopes[i]), number(errors[i], 3)] for i, label in labels.items()]
    if ratio:
        header.append(ratio)
        rows = [[*row, number(exponential(slopes[i]))] for row, i in zip(rows, labels)]
    if rows:
        yield Table(header, rows)
    if np.isnan(slopes[list(labels)]).any():
        yield "A control without an estimate follows from the other terms, and adds nothing."
    if unlisted:
        yield f"The levels of {listed(unlisted)} are too many to list."


def _labels(findings: Findings, dataset: int, name: Label, slopes: np.ndarray) -> dict[int, str]:
    """By place among the controls. A factor's levels are against the first that has rows."""
    study, column = findings.study, label_text(name)
    places = [i for i, own in enumerate(study.controls) if own == name]
    kept = [i for i in reversed(places) if np.isfinite(slopes[i])]
    if name not in study.factors or not kept:
        return {places[0]: column}
    levels = dict(zip(places, map(label_text, study.factors[name])))
    aside = [level.control for level, n_rows in study.set_aside.items() if n_rows[dataset]]
    base = [level for i, level in levels.items() if i not in (*kept, *aside)]
    against = base[0] if len(base) == 1 else "the rest"
    return {i: f"{column}: {levels[i]} - {against}" for i in kept}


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
