"""The cases of data/mixed.R, simulated trials, and the mixed model by its dense definition."""

import functools
import json

import numpy as np
import pandas as pd

import jaxreg
from tests.helpers import DATA

CASES = ["trial_intercept", "trial_slope", "chicks_intercept", "chicks_slope", "pupils_slope"]
ROLES = {"y": "y", "x": "x", "group": "g", "cluster": "id"}


@functools.cache
def from_lmer(name):
    return json.loads((DATA / "mixed.json").read_text())[name]


def study(name):
    if name == "trial":
        rows = pd.DataFrame(jaxreg.datasets.depression()).dropna()
        columns = rows.bdi, rows.month, rows.treatment != "TAU", rows.baseline, rows.patient
    elif name == "chicks":
        rows = pd.read_csv(DATA / "chicks.csv")
        columns = rows.weight, rows.Time, rows.Diet - 1, (rows.index + 1) % 7, rows.Chick
    else:
        rows = pd.DataFrame(jaxreg.datasets.hsb82())
        columns = rows.math, rows.ses, rows.sex == "Male", rows.minority == "Yes", rows.school
    table = pd.DataFrame(dict(zip(["y", "x", "g", "z", "id"], map(np.asarray, columns))))
    return table.astype({"g": int, "z": float})


def case(name):
    """A table, and the options of `analyze` beyond `ROLES`."""
    source, random = name.split("_")
    table = study(source).query("g < 3") if name == "chicks_slope" else study(source)
    options = {"adjust": "z", "random": random}
    options |= {"weights": "w"} if name in ("trial_slope", "chicks_intercept") else {}
    return table.assign(w=1 + np.arange(1, len(table) + 1) % 3), options


def trials(seed=0, count=12, n_clusters=24, intercept_sd=1.0, slope_sd=0.4):
    """x, outcomes with their own dropout, two arms with one true line, and the clusters."""
    rng, cluster = np.random.default_rng(seed), np.arange(n_clusters).repeat(5)
    x = np.tile(np.arange(5.0), n_clusters)
    level, slope = rng.normal(size=(2, count, n_clusters))[..., cluster]
    y = intercept_sd * level + slope_sd * slope * x + rng.normal(size=level.shape)
    y[x >= rng.integers(1, 10, (count, n_clusters))[:, cluster]] = np.nan
    return x, y, cluster % 2, cluster


def dense(x, y, group, cluster, covariance, variance):
    """The REML criterion of two lines, and their coefficients and covariance, slopes last."""
    x, y, group, cluster = (values[~np.isnan(y)] for values in (x, y, group, cluster))
    design = np.c_[1 - group, group, (1 - group) * x, group * x]
    z = np.c_[np.ones_like(x), x][:, : len(covariance)]
    v = variance * np.eye(x.size) + (cluster[:, None] == cluster) * (z @ covariance @ z.T)
    weighted = np.linalg.solve(v, design)
    of_estimates = np.linalg.inv(design.T @ weighted)
    residual = y - design @ (b := of_estimates @ weighted.T @ y)
    logs = np.linalg.slogdet(v)[1] - np.linalg.slogdet(of_estimates)[1]
    return logs + residual @ np.linalg.solve(v, residual), b, of_estimates
