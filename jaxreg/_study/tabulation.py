"""The tidy tables of an analysis. Their column names are public."""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

import jax
import numpy as np

from jaxreg._core.batching import take
from jaxreg._core.status import Status
from jaxreg._core.text import label_text
from jaxreg._core.types import AnyArray, Label
from jaxreg._fitting.state import Fit
from jaxreg._inference.anova.nested import NestedModel
from jaxreg._inference.regions.results import RegionKind
from jaxreg._study.combined import Combined
from jaxreg._study.finding import fields_of
from jaxreg._study.findings import Findings
from jaxreg._study.naming.scale import exponential
from jaxreg._study.random_effects import Spread
from jaxreg._study.residuals import diagnostics
from jaxreg._study.study import EVERY
from jaxreg._study.terms import ASPECTS
from jaxreg._tables.sources import NativeTable

Columns = dict[str, np.ndarray]
_INFERENCE = ("pvalue", "low", "high")
_AT_EVERY_X = "slope_difference", "common_slope"
_WITH_LIMITS = ("estimate", ""), ("low", "_low"), ("high", "_high")
"""Fields, and how their columns' names end."""


class TableRows(NamedTuple):
    """One study's rows of a table."""

    dataset: np.ndarray
    columns: Columns


def words(codes: AnyArray, kind: type[IntEnum]) -> np.ndarray:
    return np.array([member.name.lower().replace("_", " ") for member in kind], object)[codes]


def objects(labels: Sequence[Label]) -> np.ndarray:
    return np.fromiter(labels, object)


def _spread(findings: Findings, name: str, values: AnyArray, depth: int) -> Columns:
    """One column, or one for each covariate if the values have that further axis."""
    values, covariates = np.asarray(values), findings.study.roles.x
    if values.ndim == depth:
        return {name: values}
    if findings.study.spec.bends:
        covariates = "chord", *(f"bend_{i}" for i in range(1, values.shape[-1]))
    return {f"{name}_{x}": values[..., i] for i, x in enumerate(covariates)}


def _ratios(findings: Findings, name: str, fields: Columns, depth: int) -> Columns:
    """An estimate and any limits as ratios of odds, rates or geometric means, if they are such."""
    columns = Columns()
    for field, suffix in _WITH_LIMITS:
        if findings.study.spec.has_ratios and field in fields:
            ratio = f"{name}_ratio{suffix}".lstrip("_")
            columns |= _spread(findings, ratio, exponential(fields[field]), depth)
    return columns


def _columns(findings: Findings, by_pair: bool) -> Columns:
    """Those of the findings about whole datasets, or of those about pairs."""
    columns, depth = Columns(), 1 + by_pair
    for finding in (
        finding for finding in findings if finding.by_pair == by_pair and finding.is_tabulated
    ):
        for field, values in finding.fields.items():
            name = f"{finding.name}_{field}"
            if field == "at" and (finding.is_apart or finding.name in _AT_EVERY_X):
                continue
            if field in ("status", "kind"):
                values = words(values, Status if field == "status" else RegionKind)
            columns |= _spread(findings, name, values, depth)
            if field == "pvalue":
                adjusted = findings.adjusted[finding.name]
                columns |= _spread(findings, f"{name}_adjusted", adjusted, depth)
        if finding.is_on_scale or finding.beside:
            columns |= _ratios(findings, finding.name, finding.fields, depth)
        for suffix, values in zip(("", "_adjusted"), findings.interactions.get(finding.name, ())):
            in_each_level = np.concatenate([values] * len(findings.study.subgroups))
            name = f"{finding.name}_interaction_pvalue{suffix}"
            columns |= _spread(findings, name, in_each_level, depth)
    return columns


def _in_rows(findings: Findings, columns: Columns, shape: Sequence[int]) -> TableRows:
    """A row for each entry of (datasets, *shape)."""
    study = findings.study
    dataset = np.arange(study.n_datasets).repeat(math.prod(shape))
    full = (study.n_datasets, *shape)
    flat = {
        name: np.array(np.broadcast_to(values, full)).ravel() for name, values in columns.items()
    }
    return TableRows(dataset, flat)


def table_of(
    combined: Combined, rows_of: Callable[[Findings], TableRows | None], n_keys: int | None = None
) -> NativeTable:
    """All the studies' rows, in the order of their datasets. None if no study has such a table."""
    found = [(datasets, rows_of(findings)) for datasets, findings in combined.parts]
    each = [TableRows(datasets[own.dataset], own.columns) for datasets, own in found if own]
    if len(each) <= 1:
        return _keyed(combined, each[0], n_keys) if each else None
    dataset = np.concatenate([rows.dataset for rows in each])
    order = dataset.argsort(stable=True)
    columns = {
        name: np.concatenate([rows.columns[name] for rows in each])[order]
        for name in each[0].columns
    }
    return _keyed(combined, TableRows(dataset[order], columns), n_keys)


def _keyed(combined: Combined, rows: TableRows, n_keys: int | None = None) -> NativeTable:
    """With the columns in front that say which dataset each row is about, or the first of those."""
    roles, keys = combined.roles, combined.keys
    subgroup, outcome = np.divmod(rows.dataset, len(roles.y))
    lead = {"outcome": objects(roles.y)[outcome]} if roles.lists_outcomes else {}
    return keys.take(list(keys.columns)[:n_keys], subgroup).table_with(lead | rows.columns)


def _pair_labels(findings: Findings) -> Columns:
    pairs = findings.naming.pair_codes
    reference, group = objects(findings.naming.line_labels)[pairs.T]
    contrast = objects([findings.naming.contrast(pair) for pair in range(len(pairs))])
    return {"contrast": contrast, "group": group, "reference": reference}


def main_rows(findings: Findings) -> TableRows:
    study, count = findings.study, np.asarray(findings.fit.count)
    columns = {
        "rows_used": count.sum(-1),
        "rows_dropped": study.sizes.repeat(len(study.roles.y)) - count.sum(-1),
        "status": words(findings.fit.status, Status),
        "rows_in_lines": findings.rows_in_lines,
    }
    if findings.fit.n_clusters is not None:
        columns["clusters"] = np.asarray(findings.fit.n_clusters, np.int64)
    if findings.fit.n_events is not None:
        columns["events"] = np.sum(findings.fit.n_events, -1, np.int64)
    if findings.fit.theta is not None:
        columns["theta"] = np.asarray(findings.fit.theta)
    if (covariance := findings.fit.random_covariance) is not None:
        spread = Spread.of(covariance)._asdict()
        columns |= {f"random_{name}": value for name, value in spread.items() if value is not None}
    tests = _columns(findings, by_pair=False)
    if not findings.options.is_one_pair:
        return _in_rows(findings, columns | {"groups_present": (count > 0).sum(-1)} | tests, ())
    columns |= {"contrast": _pair_labels(findings)["contrast"]} | tests
    columns |= {name: values[:, 0] for name, values in _columns(findings, by_pair=True).items()}
    return _in_rows(findings, columns, ())


def pairs_rows(findings: Findings) -> TableRows:
    columns = _pair_labels(findings) | {"status": words(findings.pair_status, Status)}
    columns |= _columns(findings, by_pair=True)
    columns["rows_in_lines"] = findings.rows_in_lines[:, None]
    for name, effect in findings.family.items():
        for field in _INFERENCE:
            columns |= _spread(findings, f"{name}_family_{field}", getattr(effect, field), 2)
        columns |= _ratios(findings, f"{name}_family", {"low": effect.low, "high": effect.high}, 2)
    for name in findings.pooled_effects:
        columns |= _spread(findings, f"{name}_shrunken", findings.shrunken(name), 2)
    return _in_rows(findings, columns, [len(findings.options.pairs)])


def _coefficients(findings: Findings, lines: Fit | NestedModel, depth: int) -> Columns:
    columns = Columns()
    for name in ("intercept", "intercept_stderr", "slope", "slope_stderr"):
        columns |= _spread(findings, name, getattr(lines, name), depth)
    return columns


def lines_rows(findings: Findings) -> TableRows:
    fit, groups, fits = findings.fit, objects(findings.naming.line_labels), findings.group_fits
    columns = {"group": groups, "rows_used": np.asarray(fit.count)}
    columns |= {"status": words(fit.group_status, Status)} | _coefficients(findings, fit, 2)
    if (means := fits.adjusted_means) is not None:
        for name in ("estimate", "stderr", "low", "high"):
            columns[f"adjusted_mean_{name}"] = getattr(means, name)
        columns["adjusted_mean_status"] = words(means.status, Status)
    for name in ("x_min", "x_max"):
        columns |= _spread(findings, name, getattr(fit, name), 2)
    for name in ("low", "high", "pvalue"):
        columns |= _spread(findings, f"slope_{name}", getattr(fits.slopes, name), 2)
    columns |= {
        "residual_sd": np.asarray(fits.residual_sd),
        "r_squared": np.asarray(fits.r_squared),
    }
    columns |= _ratios(findings, "slope", fields_of(fits.slopes), 2)
    if fit.n_events is not None:
        columns["events"] = np.asarray(fit.n_events, np.int64)
    if (doses := findings.median_doses) is not None:
        columns |= {f"ed50{suffix}": getattr(doses, field) for field, suffix in _WITH_LIMITS}
    return _in_rows(findings, columns, [len(groups)])


def terms_rows(findings: Findings) -> TableRows | None:
    if findings.terms is None:
        return None
    factors, tests = findings.terms
    names = objects([":".join(map(label_text, term)) for term in factors])
    columns = {"term": names[:, None], "aspect": objects(ASPECTS)}
    columns |= {name: getattr(tests, name) for name in ("statistic", "df_num", "df_den", "pvalue")}
    return _in_rows(
        findings, columns | {"status": words(tests.status, Status)}, [len(names), len(ASPECTS)]
    )


def ancova_rows(findings: Findings) -> TableRows | None:
    if findings.study.spec.is_focal:
        return None
    found = findings.ancova
    names = objects([*(":".join(map(label_text, term)) for term in found.terms), "residual"])
    df, blank = found.residual_df, np.nan * found.residual_df
    of_terms = fields_of(found.tests) | {"sum_of_squares": found.sums_of_squares}
    of_residual = {"sum_of_squares": df * found.mean_square, "statistic": blank, "df_num": df}
    of_residual |= {"df_den": blank, "pvalue": blank}
    columns = {name: np.c_[of_terms[name], last] for name, last in of_residual.items()}
    status = np.c_[of_terms["status"], np.where(np.isnan(df), of_terms["status"][:, 0], Status.OK)]
    columns = {"term": names} | columns | {"status": words(status, Status)}
    return _in_rows(findings, columns, names.shape)


def models_rows(findings: Findings) -> TableRows | None:
    if not findings.study.spec.offers("nested_models") or not findings.study.spec.traits.misfit:
        return None
    nested, groups = findings.nested(), findings.study.groups
    models = jax.tree.map(
        lambda *leaves: np.stack(leaves, 1), nested.a, nested.b, nested.c, nested.d
    )
    if findings.study.spec.is_clustered:  # These errors would ignore the clusters.
        models = models._replace(
            intercept_stderr=models.intercept * np.nan, slope_stderr=models.slope * np.nan
        )
    columns = {"model": objects("ABCD")[:, None], "group": objects(groups)}
    columns |= _coefficients(findings, models, 3)
    columns |= {name: getattr(models, name)[..., None] for name in ("sse", "ssr", "df")}
    if not findings.study.spec.traits.has_sums_of_squares:
        columns["deviance"] = np.asarray(models.deviance)[..., None]
    return _in_rows(findings, columns, [4, len(groups)])


def differences_rows(findings: Findings) -> TableRows | None:
    if findings.differences is None:
        return None
    pointwise, simultaneous = map(fields_of, findings.differences)
    columns = {name: values[:, None] for name, values in _pair_labels(findings).items()}
    columns |= _spread(findings, "at", pointwise.pop("at"), 3)
    columns |= {"status": words(pointwise.pop("status"), Status)} | pointwise
    columns |= {f"simultaneous_{name}": simultaneous[name] for name in _INFERENCE}
    columns["simultaneous_status"] = words(simultaneous["status"], Status)
    if (family := findings.family_differences) is not None:
        columns |= {f"family_{name}": getattr(family, name) for name in _INFERENCE}
    columns |= _ratios(findings, "", pointwise, 3)
    return _in_rows(findings, columns, pointwise["estimate"].shape[1:])


def predictions_rows(findings: Findings) -> TableRows | None:
    if findings.predictions is None:
        return None
    fields, scale = fields_of(findings.predictions), findings.naming.scale
    columns = {"group": objects(findings.study.groups)[:, None]}
    columns |= _spread(findings, "at", fields["at"], 3)
    columns |= {"status": words(fields["status"], Status)}
    columns |= {name: fields[name] for name in ("estimate", "stderr", "df", "low", "high")}
    if scale.units:
        columns |= {f"mean{suffix}": scale.mean(fields[name]) for name, suffix in _WITH_LIMITS}
    return _in_rows(findings, columns, fields["estimate"].shape[1:])


def regions_rows(findings: Findings) -> TableRows | None:
    if "region" not in findings:
        return None
    pairs, parts = findings.options.pairs, []
    ends = np.stack([findings.study.observed(EVERY, pair)[:, 0] for pair in pairs], 1)
    for name in ("region", "simultaneous_region"):
        region = findings.regions(name)
        low, high = np.maximum(region.low, ends[..., :1]), np.minimum(region.high, ends[..., 1:])
        dataset, pair, _ = kept = np.nonzero((region.signs != 0) & (low <= high))
        is_simultaneous = np.full(pair.size, name != "region")
        parts.append((dataset, pair, is_simultaneous, low[kept], high[kept], region.signs[kept]))
    dataset, pair, *found = map(np.concatenate, zip(*parts))
    columns = {name: labels[pair] for name, labels in _pair_labels(findings).items()}
    columns |= dict(zip(("simultaneous", "low", "high", "sign"), found))
    order = np.lexsort((pair, dataset))
    return TableRows(dataset[order], {name: a[order] for name, a in columns.items()})


def overall_rows(findings: Findings) -> TableRows | None:
    """They go by the datasets of the first subgroup."""
    study, names, effects = findings.study, [], []
    if not study.roles.by:
        return None
    for name in findings.pooled_effects:
        pooled = findings.pooled(name)
        for index in np.ndindex(pooled.estimate.shape[2:]):
            names.append("_".join([name, *(str(study.roles.x[i]) for i in index)]))
            effects.append(take(pooled._replace(shrunken=None), (..., *index)))
    fields = fields_of(jax.tree.map(lambda *leaves: np.stack(leaves, -1).ravel(), *effects))
    shape = len(study.roles.y), len(findings.options.pairs), len(names)
    outcome, pair, effect = np.indices(shape).reshape(3, -1)
    columns = {name: labels[pair] for name, labels in _pair_labels(findings).items()}
    columns |= {"effect": objects(names)[effect], "status": words(fields.pop("status"), Status)}
    del fields["shrunken"]
    return TableRows(outcome, columns | fields | _ratios(findings, "", fields, 1))


def residuals_rows(findings: Findings) -> TableRows:
    study = findings.study.with_every_row("The table of residuals", "Filter the table first.")
    used = diagnostics(study, np.arange(study.rows.group.size), np.arange(len(study.roles.y)))
    columns = {"position": used.position}
    if study.roles.group is not None:
        columns["group"] = objects(study.groups)[study.rows.group[used.position]]
    for name in ("fitted", "residual", "studentized", "leverage", "cooks_distance"):
        columns[name] = getattr(used.fits, name)
    return TableRows(used.dataset, columns)


def warnings_table(combined: Combined, warnings: Sequence[tuple[int, str, str]]) -> NativeTable:
    """From each one's dataset, kind and message."""
    dataset = np.array([warning[0] for warning in warnings], np.intp)
    kinds, messages = (objects([warning[i] for warning in warnings]) for i in (1, 2))
    outcome = objects(combined.roles.y)[dataset % len(combined.roles.y)]
    columns = {"outcome": outcome, "kind": kinds, "message": messages}
    return _keyed(combined, TableRows(dataset, columns))
