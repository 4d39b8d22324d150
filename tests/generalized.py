"""The cases of data/generalized.R, and simulated outcomes of each family."""

import functools
import json

import numpy as np
import pandas as pd
from scipy import special

from tests.helpers import DATA

CASES = ["logit", "probit", "trials", "poisson", "negative_binomial"]
FAMILIES = ["binomial", "poisson", "negative_binomial"]


@functools.cache
def from_glm(name):
    return json.loads((DATA / "generalized.json").read_text())[name]


def case(name):
    """A table, and the options that name its columns."""
    if name in ("logit", "probit"):
        rows = pd.read_csv(DATA / "volunteers.csv")[::3].reset_index()
        columns = rows.volunteer == "yes", rows.extraversion, rows.neuroticism % 3
        columns += rows.sex == "male", rows.neuroticism, (rows.index + 1).to_series(rows.index) % 37
        size, options = 1, {"family": "binomial", "link": name}
    else:
        rows = pd.read_csv(DATA / "seizures.csv")
        columns = rows.y, np.log(rows.base), rows.trt != "placebo"
        columns += rows.age, rows.period, rows.subject
        size, options = 1 + rows.period / 2, {"family": name, "exposure": "n"}
        if name == "trials":
            size, options = rows.y + 1 + rows.subject % 7, {"family": "binomial", "trials": "n"}
    table = pd.DataFrame(dict(zip(["y", "x", "g", "z1", "z2", "id"], columns)))
    table = table.astype({"g": int, "z1": float}).assign(n=size, w=1 + (table.index + 1) % 3)
    return table, options | ({"weights": "w"} if name in ("probit", "poisson") else {})


def as_arrays(name, covariance="pooled"):
    """The arguments and options of `fit`."""
    table, options = case(name)
    options = {key: table[v].to_numpy() if v in table else v for key, v in options.items()}
    options |= {"adjust": table[["z1", "z2"]].to_numpy(), "n_groups": table.g.max() + 1}
    options |= {"cluster": table.id.to_numpy()} if covariance.startswith("CR") else {}
    return [table[v].to_numpy() for v in "xyg"], options | {"covariance": covariance}


def drawn(rng, family, eta):
    if family == "binomial":
        return (rng.random(eta.shape) < special.expit(eta)).astype(float)
    spread = rng.gamma(2, 1 / 2, eta.shape) if family == "negative_binomial" else 1
    return rng.poisson(np.exp(1 + eta) * spread).astype(float)


def outcomes(family, seed=0, count=12, n_rows=90):
    """x, many outcomes of it, and groups."""
    rng = np.random.default_rng(seed)
    x, group = rng.normal(size=n_rows), np.arange(n_rows) % 2
    eta = np.broadcast_to(0.4 * x + 0.3 * group + 0.3 * x * group, (count, n_rows))
    return x, drawn(rng, family, eta), group
