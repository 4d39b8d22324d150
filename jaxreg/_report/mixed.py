"""What a report says of a mixed model: its random effects, its methods and its warnings."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import has_numbers
from jaxreg._core.text import counted, label_text, listed, number, option, position
from jaxreg._fitting.covariance.solution import RandomEffects
from jaxreg._report.caution import Caution
from jaxreg._report.document import Block, Table
from jaxreg._study.combined import Combined
from jaxreg._study.findings import Findings
from jaxreg._study.random_effects import Spread
from jaxreg._study.study import Study
from jaxreg._tables.labels import factorize

_PERFECT = 1 - 1e-5
"""A correlation at the mean x beyond this is 1, but for rounding."""


def _variances(findings: Findings) -> tuple[np.ndarray, np.ndarray]:
    """Of the model that is reported: the random effects' at the mean x, and the residual one.

    They are NaN where the fit failed. A count has no residual one.
    """
    solved, is_parallel = findings.study.state.solved, findings.options.is_parallel
    assert solved is not None
    effects = solved[is_parallel].assumed
    assert isinstance(effects, RandomEffects)
    is_fitted = np.isfinite(findings.fit.residual_variance)
    if is_parallel:
        is_fitted = has_numbers(findings["equal_adjusted_means"].status)
    covariance = np.where(is_fitted[:, None, None], effects.covariance, np.nan)
    return covariance, np.where(is_fitted, effects.residual_variance, np.nan)


def _at_mean_x(findings: Findings) -> tuple[Spread, np.ndarray]:
    """The spread there, and the intraclass correlation."""
    covariance, variance = _variances(findings)
    spread = Spread.of(covariance)
    return spread, spread.intercept_sd**2 / (spread.intercept_sd**2 + variance)


def _mean_x(findings: Findings, dataset: int) -> str:
    solved, x = findings.study.state.solved, findings.naming.covariates[0]
    assert solved is not None
    origin, _, mean = take(solved.lines.centres, dataset)
    is_log = findings.study.spec.curve == "log"
    value = np.exp(origin[0] + mean[0]) if is_log else origin[0] + mean[0]
    span = findings.spans(dataset, int(findings.is_fitted[dataset].argmax()))[0]
    return f"the {'geometric mean' if is_log else 'mean'} {x}, {position(value, span)}"


def effects(findings: Findings, dataset: int) -> Iterator[Block]:
    """The section of a report on one dataset."""
    study = findings.study
    if not study.spec.is_mixed:
        return
    covariance, variance = take(_variances(findings), dataset)
    if np.isnan(covariance).any():
        return
    if not study.spec.traits.is_linear:
        yield _latent(findings, dataset)
        return
    name, x = label_text(study.roles.cluster), findings.naming.covariates[0]
    # A date's zero is in 1970, and `Fit` has the separate lines' alone.
    if findings.options.is_parallel or study.is_date(study.roles.x[0]):
        spread, place = take(_at_mean_x(findings)[0], dataset), _mean_x(findings, dataset)
    else:
        spread = Spread.of(np.asarray(findings.fit.random_covariance)[dataset])
        place = f"{x} = {1 if study.spec.curve == 'log' else 0}"
    rows = [["intercept", name, number(spread.intercept_sd)]]
    if spread.slope_sd is not None:
        rows[0][0] = f"intercept at {place}"
        rows.append([f"slope on {findings.naming.terms[0]}", name, number(spread.slope_sd)])
    rows.append(["residual", "row", number(np.sqrt(variance))])
    yield Table(["effect", "varies by", "sd"], rows)
    yield " ".join(_in_words(findings, dataset, spread))


def _latent(findings: Findings, dataset: int) -> str:
    """For a yes/no outcome or a count."""
    name, scale = label_text(findings.study.roles.cluster), findings.naming.scale
    spread, share = take(_at_mean_x(findings), dataset)
    if not spread.intercept_sd:
        return f"{_no_variance(name)} The estimates are then those of {findings.naming.method}."
    sentences = [
        f"The intercepts vary by {name}, with an sd of {number(spread.intercept_sd)}"
        f"{findings.naming.in_units}."
    ]
    if np.isfinite(share):
        sentences.append(f"On that scale the intraclass correlation is {share:.2f}.")
    effects = f"{scale.ratio}s" if scale.ratio else "effects"
    sentences.append(f"The lines and {effects} are for a given {name}.")
    if not (findings.options.is_parallel or findings.options.has_chosen_points):
        sentences.append(f"The gap in {findings.naming.response(dataset)} averages over them all.")
    return " ".join(sentences)


def _no_variance(name: str) -> str:
    return (
        f"The variance between the clusters of {name} is estimated as zero: they differ no more "
        "than chance would make them. That is an ordinary result."
    )


def _in_words(findings: Findings, dataset: int, spread: Spread) -> Iterator[str]:
    name, (at_mean, share) = label_text(findings.study.roles.cluster), _at_mean_x(findings)
    if not spread.intercept_sd and not spread.slope_sd:
        yield (
            f"{_no_variance(name)} The estimates are then those of least squares, and the "
            "intraclass correlation is 0."
        )
        return
    lead = "The"
    if spread.correlation is not None and at_mean.correlation is not None:
        lead = f"At {_mean_x(findings, dataset)}, the"
        if abs(at_mean.correlation[dataset]) < _PERFECT:
            yield f"The correlation of the intercepts and slopes is {spread.correlation:z.2f}."
        else:
            yield (
                f"The correlation of the intercepts and slopes is {spread.correlation:.0f}: once "
                "one is known, the variance of the other is estimated as zero. That is an ordinary "
                "result, and no reason to drop the random slope."
            )
    weight = "" if findings.study.roles.weights is None else " for rows of weight 1"
    yield f"{lead} intraclass correlation{weight} is {share[dataset]:.2f}."


def summary(combined: Combined, unit: str) -> Iterator[str]:
    """For a digest."""
    if not combined.first.study.spec.is_mixed:
        return
    (spread, share), name = combined.stacked(_at_mean_x), label_text(combined.roles.cluster)
    if np.isnan(spread.intercept_sd).all():
        return
    where, is_zero = "", spread.intercept_sd == 0
    boundary = "a variance between the clusters is estimated as zero"
    if spread.correlation is not None:
        where = f" at the mean {listed(combined.roles.x)}"
        is_zero |= np.abs(spread.correlation) >= _PERFECT
        boundary += ", or a correlation as perfect"
    if combined.first.study.spec.traits.is_linear:
        text = f"The median intraclass correlation of {name}{where} is {np.nanmedian(share):.2f}."
    else:
        text = (
            f"The effects are for a given {name}, whose intercepts have a median sd of "
            f"{number(np.nanmedian(spread.intercept_sd), 3)}{combined.first.naming.in_units}."
        )
    if is_zero.any():
        text += f" In {counted(is_zero.sum(), unit)} {boundary}, which is an ordinary result."
    yield text


def method(combined: Combined) -> Iterator[str]:
    spec = combined.first.study.spec
    if not spec.is_mixed:
        return
    effects = "a random intercept"
    if spec.n_random > 1:
        effects += " and a correlated random slope"
    if spec.n_random > 1 and spec.bends:
        effects += ", which tilted its curve by a straight line"
    how = "REML" if spec.traits.is_linear else "adaptive Gauss-Hermite quadrature"
    yield f"Each {label_text(combined.roles.cluster)} had {effects}, fitted by {how}."


def cautions(findings: Findings) -> Iterator[Caution]:
    """The default's errors hold even if a cluster is two subjects. The model's own do not."""
    if (counts := findings.fit.n_clusters) is None or findings.study.spec.is_robust:
        return
    n_repeated = _n_in_several_groups_at_one_x(findings.study)
    are_most = (2 * n_repeated >= counts) & findings.is_compared
    yield Caution.where(
        "reused_labels", np.asarray(are_most), partial(_reused, findings, n_repeated)
    )


def _n_in_several_groups_at_one_x(study: Study) -> np.ndarray:
    """For each dataset: the clusters whose first x comes in more than one group, and never twice
    in one. So it is with a crossover's visits, and with subjects that are numbered in each group.
    """
    rows = study.rows
    assert rows.cluster is not None
    used = np.flatnonzero(rows.has_design())
    unit = factorize(rows.segment[used] * np.int64(rows.cluster.max() + 1) + rows.cluster[used])
    x, first_x = study.x[0][used], np.full(len(unit.levels), np.inf)
    np.minimum.at(first_x, unit.codes, x)
    is_first, n_groups = x == first_x[unit.codes], len(study.groups)
    cells = unit.codes[is_first] * np.int64(n_groups) + rows.group[used][is_first]
    visits = np.bincount(cells, minlength=first_x.size * n_groups).reshape(-1, n_groups)
    subgroup = np.array(unit.levels, np.int64) // (rows.cluster.max() + 1)
    is_repeated = (visits.sum(1) > 1) & (visits.max(1) == 1)
    counts = np.bincount(subgroup[is_repeated], minlength=len(study.subgroups))
    return counts.repeat(len(study.roles.y))


def _reused(findings: Findings, n_repeated: np.ndarray, dataset: int) -> str:
    assert findings.fit.n_clusters is not None
    name, n_clusters = label_text(findings.study.roles.cluster), findings.fit.n_clusters[dataset]
    which = "Each" if n_repeated[dataset] >= n_clusters else f"Each of {n_repeated[dataset]:,}"
    groups = "both groups" if len(findings.study.groups) == 2 else "several groups"
    return (
        f"{which} of the {n_clusters:,} labels of {name} has rows in {groups}, at the same "
        f"{findings.naming.covariates[0]}, and is taken for one subject, as in a crossover. If "
        f"{name} was numbered within each group, these p-values are wrong: give every subject a "
        f"label of its own. Without {option('covariance', 'pooled')}, the errors are valid either "
        "way."
    )
