"""The tidy tables of an analysis. Their column names are public."""

import math
from collections.abc import Sequence
from enum import IntEnum

import jax
import numpy as np

from jaxreg._analysis.finding import fields_of
from jaxreg._analysis.findings import Findings
from jaxreg._core.status import Status
from jaxreg._core.types import AnyArray, Label
from jaxreg._fitting.model import Fit
from jaxreg._inference.nested import NestedModel
from jaxreg._inference.region_types import RegionKind
from jaxreg._tables.sources import NativeTable

Columns = dict[str, np.ndarray]


def words(codes: AnyArray, kind: type[IntEnum]) -> np.ndarray:
    return np.array([member.name.lower().replace("_", " ") for member in kind], object)[codes]


def objects(labels: Sequence[Label]) -> np.ndarray:
    return np.fromiter(labels, object)


def _spread(findings: Findings, name: str, values: AnyArray, depth: int) -> Columns:
    """One column, or one for each covariate if the values have that further axis."""
    values, covariates = np.asarray(values), findings.study.roles.x
    if values.ndim == depth:
        return {name: values}
    return {f"{name}_{x}": values[..., i] for i, x in enumerate(covariates)}


def _columns(findings: Findings, by_pair: bool) -> Columns:
    """Those of the findings about whole datasets, or of those about pairs."""
    columns, depth = Columns(), 1 + by_pair
    for finding in (finding for finding in findings if finding.by_pair == by_pair):
        for field, values in finding.fields.items():
            name = f"{finding.name}_{field}"
            if (field == "status" and not finding.has_own_status) or name == "slope_difference_at":
                continue
            if field in ("status", "kind"):
                values = words(values, Status if field == "status" else RegionKind)
            columns |= _spread(findings, name, values, depth)
            if field == "pvalue":
                adjusted = findings.adjusted(finding.name)
                columns |= _spread(findings, f"{name}_adjusted", adjusted, depth)
    return columns


def _native(findings: Findings, columns: Columns, shape: Sequence[int]) -> NativeTable:
    """A table with a row for each entry of (datasets, *shape)."""
    study, roles = findings.study, findings.study.roles
    dataset = np.arange(study.n_datasets).repeat(math.prod(shape))
    subgroup, outcome = np.divmod(dataset, len(roles.y))
    full = (study.n_datasets, *shape)
    flat = {
        name: np.array(np.broadcast_to(values, full)).ravel() for name, values in columns.items()
    }
    lead = {"outcome": objects(roles.y)[outcome]} if roles.lists_outcomes else {}
    return study.keys.take(roles.by, subgroup).table_with(lead | flat)


def _pair_labels(findings: Findings) -> Columns:
    pairs = findings.options.pairs
    reference, group = objects(findings.study.groups)[pairs.T]
    contrast = objects([findings.naming.contrast(pair) for pair in range(len(pairs))])
    return {"contrast": contrast, "group": group, "reference": reference}


def main_table(findings: Findings) -> NativeTable:
    study, count = findings.study, np.asarray(findings.fit.count)
    columns = {
        "rows_used": count.sum(-1),
        "rows_dropped": study.sizes.repeat(len(study.roles.y)) - count.sum(-1),
        "status": words(findings.fit.status, Status),
        "rows_in_lines": findings.rows_in_lines,
    }
    tests = _columns(findings, by_pair=False)
    if len(study.groups) > 2:
        return _native(findings, columns | {"groups_present": (count > 0).sum(-1)} | tests, ())
    columns |= {"contrast": _pair_labels(findings)["contrast"]} | tests
    columns |= {name: values[:, 0] for name, values in _columns(findings, by_pair=True).items()}
    return _native(findings, columns, ())


def pairs_table(findings: Findings) -> NativeTable:
    columns = _pair_labels(findings) | {"status": words(findings.pair_status, Status)}
    columns |= _columns(findings, by_pair=True)
    columns["rows_in_lines"] = findings.rows_in_lines[:, None]
    return _native(findings, columns, [len(findings.options.pairs)])


def _coefficients(findings: Findings, lines: Fit | NestedModel, depth: int) -> Columns:
    columns = Columns()
    for name in ("intercept", "intercept_stderr", "slope", "slope_stderr"):
        columns |= _spread(findings, name, getattr(lines, name), depth)
    return columns


def lines_table(findings: Findings) -> NativeTable:
    fit, groups = findings.fit, findings.study.groups
    columns = {"group": objects(groups), "rows_used": np.asarray(fit.count)}
    columns |= {"status": words(fit.group_status, Status)} | _coefficients(findings, fit, 2)
    for name in ("estimate", "stderr", "low", "high"):
        columns[f"adjusted_mean_{name}"] = getattr(findings.adjusted_means, name)
    columns["adjusted_mean_status"] = words(findings.adjusted_means.status, Status)
    for name in ("x_min", "x_max"):
        columns |= _spread(findings, name, getattr(fit, name), 2)
    return _native(findings, columns, [len(groups)])


def models_table(findings: Findings) -> NativeTable:
    nested, groups = findings.nested(), findings.study.groups
    models = jax.tree.map(
        lambda *leaves: np.stack(leaves, 1), nested.a, nested.b, nested.c, nested.d
    )
    columns = {"model": objects("ABCD")[:, None], "group": objects(groups)}
    columns |= _coefficients(findings, models, 3)
    columns |= {name: getattr(models, name)[..., None] for name in ("sse", "ssr", "df")}
    return _native(findings, columns, [4, len(groups)])


def differences_table(findings: Findings) -> NativeTable | None:
    if findings.differences is None:
        return None
    pointwise, simultaneous = map(fields_of, findings.differences)
    columns = {name: values[:, None] for name, values in _pair_labels(findings).items()}
    columns |= _spread(findings, "at", pointwise.pop("at"), 3)
    columns |= {"status": words(pointwise.pop("status"), Status)} | pointwise
    columns |= {f"simultaneous_{name}": simultaneous[name] for name in ("pvalue", "low", "high")}
    return _native(findings, columns, pointwise["estimate"].shape[1:])
