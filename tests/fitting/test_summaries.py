import numpy as np
import pytest

import jaxreg
from jaxreg import Status
from tests.helpers import close, same, two_groups


def summaries(x, y, group):
    parts = [(x[group == code], y[group == code]) for code in range(group.max() + 1)]
    rows = [
        (len(u), u.mean(), u.std(ddof=1), v.mean(), v.std(ddof=1), np.corrcoef(u, v)[0, 1])
        for u, v in parts
    ]
    return dict(
        zip(["count", "x_mean", "x_sd", "y_mean", "y_sd", "correlation"], np.transpose(rows))
    )


@pytest.mark.parametrize("covariance", ["pooled", "separate"])
def test_summaries_give_what_the_rows_give(covariance):
    data = two_groups(0, (40,))
    fit = jaxreg.fit_summary(**summaries(*data), covariance=covariance)
    same(jaxreg.summarize(fit), jaxreg.compare(*data, covariance=covariance))
    assert np.isnan([fit.x_min, fit.x_max]).all()
    both = jaxreg.merge(fit, jaxreg.fit(*data, covariance=covariance))
    close(both.slope, fit.slope)
    assert np.isnan(both.x_min).all()


@pytest.mark.parametrize(
    ("name", "value", "status"),
    [
        *[("count", n, Status.INVALID_INPUT) for n in (-4, 10.5, np.nan, 2.0**40)],
        *[("count", n, Status.TOO_FEW_ROWS) for n in (0, 1, 2)],
        *[("correlation", r, Status.INVALID_INPUT) for r in (1.01, -7, np.nan)],
        ("y_sd", -1, Status.INVALID_INPUT),
        ("x_mean", np.nan, Status.INVALID_INPUT),
        ("y_mean", np.inf, Status.NON_FINITE),
        ("x_sd", 0, Status.CONSTANT_COVARIATE),
    ],
)
def test_an_impossible_value_spoils_only_its_own_dataset(name, value, status):
    given = summaries(*two_groups(0, (40,)))
    fit = jaxreg.fit_summary(**given | {name: [given[name], [given[name][0], value]]})
    assert list(fit.status) == [Status.OK, status]
    assert list(np.isnan(jaxreg.equal_slopes(fit).pvalue)) == [False, True]


def test_what_needs_the_rows_says_so():
    given = summaries(*two_groups(0, (40,)))
    with pytest.raises(ValueError, match="needs the rows"):
        jaxreg.fit_summary(**given, covariance="HC3")
    with pytest.raises(ValueError, match="two or more groups"):
        jaxreg.fit_summary(**{name: values[0] for name, values in given.items()})
    fit = jaxreg.fit_summary(**given)
    with pytest.raises(ValueError, match="no observed range"):
        jaxreg.johnson_neyman(fit, within=(fit.x_min.min(), fit.x_max.max()))
