"""The model of a draw, fitted the plain way: one dense design matrix and its pseudo-inverse."""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, stats


def dummies(labels):
    labels = np.asarray(labels)
    return (labels[:, None] == np.unique(labels)).astype(float)


def basis(table, options):
    """The model's covariates for every row. Knots count rows with no outcome too."""
    x, curve = table[options["x"]].to_numpy(), options.get("curve", "line")
    if curve == "spline":
        knots = np.quantile(x, np.linspace(0, 1, options["knots"] + 2))
        return interpolate.CubicSpline(knots, np.eye(knots.size)[:, 1:], bc_type="natural")(x[:, 0])
    if curve == "log":
        return np.log(x)
    return np.hstack(
        [x**power for power in range(1, 2 + ["line", "quadratic", "cubic"].index(curve))]
    )


class Dense(NamedTuple):
    coefficients: np.ndarray
    covariance: np.ndarray
    df: float | None
    """None where it depends on the contrast."""

    def effect(self, contrast):
        """The estimate and its standard error. The contrast may lack the last columns."""
        contrast = np.pad(contrast, (0, self.coefficients.size - len(contrast)))
        return contrast @ self.coefficients, np.sqrt(contrast @ self.covariance @ contrast)

    def test(self, columns):
        """The F ratio and p-value that these coefficients are zero."""
        values = self.coefficients[columns]
        f = (
            values
            @ np.linalg.solve(self.covariance[np.ix_(columns, columns)], values)
            / len(values)
        )
        return f, stats.f.sf(f, len(values), self.df)


def fitted(design, y, weights, covariance, group, cluster):
    design, y = design * np.sqrt(weights)[:, None], y * np.sqrt(weights)
    pulls = np.linalg.pinv(design, 1e-10)
    coefficients, leverage = pulls @ y, np.einsum("ij,ji->i", design, pulls)
    residuals, df = y - design @ coefficients, len(y) - round(leverage.sum())
    if covariance == "CR3":
        left = [np.linalg.pinv(design[keep], 1e-10) @ y[keep] for keep in dummies(cluster).T == 0]
        changes, count = np.array(left) - coefficients, len(left)
        return Dense(coefficients, changes.T @ changes * (count - 1) / count, None)
    if covariance == "CR1":
        changes = (pulls * residuals) @ dummies(cluster)
        count = changes.shape[1]
        factor = count / (count - 1) * (len(y) - 1) / df
        return Dense(coefficients, factor * changes @ changes.T, count - 1)
    in_group = dummies(group)
    variances = {
        "pooled": np.full(len(y), residuals @ residuals / df),
        "separate": in_group @ (residuals**2 @ in_group / ((1 - leverage) @ in_group)),
        "HC0": residuals**2,
        "HC1": residuals**2 * len(y) / df,
        "HC2": residuals**2 / (1 - leverage),
        "robust": residuals**2 / (1 - leverage),
        "HC3": residuals**2 / (1 - leverage) ** 2,
    }[covariance]
    return Dense(
        coefficients,
        (pulls * variances) @ pulls.T,
        None if covariance in ("separate", "robust") else df,
    )


def expected(table, outcome, options):
    """For one dataset: some columns of `table`, and of `pairs` for its first pair."""
    used, covariates = table[outcome].notna().to_numpy(), basis(table, options)
    table, covariates = table[used], covariates[used]
    weights = table["w"].to_numpy() if "weights" in options else np.ones(len(table))
    covariates = covariates - np.average(covariates, 0, weights)
    if "focal" in options:
        group, treated = np.zeros(len(table)), table[[options["focal"]]].to_numpy()
    else:
        group = table[options["group"]].astype(str).agg("/".join, axis=1).to_numpy()
        treated = dummies(group)[:, 1:]
    products = np.hstack([column[:, None] * covariates for column in treated.T])
    controls = [
        table[[name]].to_numpy() if name.startswith("z") else dummies(table[name])
        for name in [*options.get("adjust", ()), *options.get("absorb", ())]
    ]
    rest = np.hstack([np.ones((len(table), 1)), covariates, *controls])
    settings = table[outcome].to_numpy(), weights, options["covariance"], group, table["c"]
    lines = fitted(np.hstack([treated, products, rest]), *settings)
    parallel = fitted(np.hstack([treated, rest]), *settings)
    of_table, of_pair = {"rows_used": len(table)}, {}
    effects = {"average_distance": (lines, [1]), "ancova": (parallel, [1])}
    if covariates.shape[1] == 1:
        effects["slope_difference"] = lines, [0] * treated.shape[1] + [1]
    for name, (model, contrast) in effects.items():
        of_pair[f"{name}_estimate"], of_pair[f"{name}_stderr"] = model.effect(contrast)
        of_pair |= {} if model.df is None else {f"{name}_df": model.df}
    if lines.df is not None:
        both = np.arange(treated.shape[1] + products.shape[1])
        for name, columns in (("equal_lines", both), ("equal_slopes", both[treated.shape[1] :])):
            of_table[f"{name}_statistic"], of_table[f"{name}_pvalue"] = lines.test(columns)
    return of_table, of_pair
