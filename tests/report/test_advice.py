"""Every call that a message advises runs, with the user's other options."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import jaxreg
from tests.helpers import words

_VALUE = r'(?:"[^"]*"|\[[^\]]*\]|True|-?\d+(?:\.\d+)?)'
_NAMES = r"\w+(?:(?:, | and )\w+)*"
ADVICE = re.compile(rf"(\w+={_VALUE}(?: with \w+={_VALUE})*|the same call)(?: without ({_NAMES}))?")


def advised(text, options):
    """Each call that the text names."""
    for named, left_out in ADVICE.findall(text):
        changes = {
            name: ast.literal_eval(value) for name, value in re.findall(rf"(\w+)=({_VALUE})", named)
        }
        dropped = re.split(", | and ", left_out)
        yield {name: value for name, value in options.items() if name not in dropped} | changes


def made_up():
    rng, n = np.random.default_rng(0), 240
    subject, noise, x = np.arange(n) // 6, rng.normal(size=n), rng.uniform(1, 9, n)
    g, level, tilt = subject % 2, *rng.normal(size=(2, 40))[:, subject]
    return pd.DataFrame(
        {
            "x": x,
            "g": g,
            "line": x + noise,
            "bent": (x - 4) ** 2 + noise,
            "growing": np.exp((x - 4) ** 2 / 9 + (level + noise) / 5),
            "repeated": x + 2 * level + noise,
            "fanned": x * tilt + noise,
            "noisy": noise * (1 + 4 * g),
            "skewed": np.exp(1.3 * noise),
            "whole": np.ceil(np.exp(1.3 * noise + level / 2)),
            "visits": np.ceil(np.exp(noise + level)),
            "count": rng.negative_binomial(1, 0.2, n),
            "yes": (noise > 0).astype(int),
            "hits": rng.binomial(20, 1 / (1 + np.exp(2 * noise))),
            "trials": 20,
            "dose": np.arange(n) % 12,
            "half": np.arange(n) // 120,
            "later": x + 10 * g,
        }
    ), subject


TABLE, SUBJECT = made_up()
POOLED, MIXED = {"covariance": "pooled"}, {"cluster": "subject", "random": "intercept"}
CASES = {
    "a bend": ({"y": "bent"}, 'curve="spline"'),
    "a bend in an assay": ({"y": "bent", "curve": "log", "potency": True}, None),
    "a bend beside ranks": ({"y": "bent", "potthoff": True}, "without potthoff"),
    "a bend in a mixed model": ({"y": "growing", "family": "lognormal", **MIXED}, "curve="),
    "repeated measures": ({"y": "repeated", "with_subjects": True}, "random="),
    "those under HC3": (
        {"y": "repeated", "covariance": "HC3", "with_subjects": True},
        "without covariance",
    ),
    "those of a count": ({"y": "visits", "family": "poisson", "with_subjects": True}, "cluster="),
    "subjects as a control": ({"y": "repeated", "adjust": "subject"}, "without adjust"),
    "slopes that vary": ({"y": "fanned", **MIXED, **POOLED}, "without covariance"),
    "a count": ({"y": "count"}, 'family="poisson"'),
    "slopes that may be equal": ({"y": "whole", "family": "lognormal", **MIXED}, "parallel=True"),
    "overdispersion": ({"y": "count", "family": "poisson", **POOLED}, "without covariance"),
    "yes or no": ({"y": "yes", "covariance": "separate"}, 'family="binomial"'),
    "successes": ({"y": "hits"}, 'trials="trials"'),
    "a long tail": ({"y": "skewed", "bootstrap": 99}, 'family="lognormal"'),
    "one of several outcomes": ({"y": ["line", "yes"]}, 'y="yes"'),
    "unequal variances": ({"y": "noisy", **POOLED}, "without covariance"),
    "a numeric group": ({"y": "line", "group": "dose", "reference": 3}, 'focal="dose"'),
    "two subgroups": ({"y": "line", "by": "half"}, "without by"),
    "no shared range": ({"y": "line", "x": "later"}, "at=11"),
}


@pytest.mark.parametrize(("given", "expected"), CASES.values(), ids=CASES)
def test_each_call_that_is_advised_runs(given, expected):
    options = {"x": "x", "group": "g"} | given
    has_subjects = options.pop("with_subjects", False) or "subject" in options.values()
    table = TABLE.assign(subject=SUBJECT) if has_subjects else TABLE
    with jaxreg.engine("numpy"):
        report = words(jaxreg.analyze(table, **options))
        assert (expected or "bends along x") in report
        for call in advised(report, options):
            assert call != options
            assert set(jaxreg.analyze(table, **call).table.equal_slopes_status) == {"ok"}, call


@pytest.mark.parametrize(
    "others", [{}, MIXED, {"covariance": "separate"}, {"potthoff": True}], ids=str
)
def test_so_does_that_for_a_lognormal_outcome_with_zeros(others):
    options = {"y": "count", "x": "x", "group": "g", "family": "lognormal"} | others
    table = TABLE.assign(subject=SUBJECT)
    with pytest.raises(ValueError, match='family="poisson"') as refusal:
        jaxreg.analyze(table, **options)
    [call] = advised(str(refusal.value).partition('family="lognormal"')[2], options)
    assert set(jaxreg.analyze(table, **call).table.equal_slopes_status) == {"ok"}
