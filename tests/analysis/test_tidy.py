import itertools

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxreg
from tests.helpers import close, two_groups


def grid():
    x, y, group = (values[:6].reshape(2, 3, 40) for values in two_groups(0))
    return x, np.where(np.arange(6).reshape(2, 3, 1) == 5, np.nan, y), group


def test_each_row_has_the_labels_of_its_own_dataset():
    result = jaxreg.compare(*grid())
    table = jaxreg.to_table(result, arm=["a", "b"], dose=np.array([1.0, 2.0, 4.0]))
    assert list(zip(table["arm"], table["dose"])) == list(itertools.product("ab", [1, 2, 4]))
    close(table["equal_slopes_pvalue"], result.equal_slopes.pvalue.ravel(), gaps=True)
    close(table["fit_slope_1"], result.fit.slope[..., 1].ravel(), gaps=True)
    assert table["fit_count_0"].dtype.kind == "i"
    assert table["status"].tolist() == ["ok"] * 5 + ["too few rows"]
    assert table["region_kind"][0] == jaxreg.RegionKind(result.region.kind[0, 0]).name.lower()
    for frame in (pd.DataFrame(table), pl.DataFrame(table), pa.table(table)):
        assert frame.shape == (6, len(table))


def test_axes_may_have_several_columns_tuples_or_no_labels():
    values = np.arange(12).reshape(2, 3, 2)
    table = jaxreg.to_table(values, design={"n": [(1, 2), (3, 4)], "sd": [1, 3]}, draw=range(3))
    assert list(table) == ["n", "sd", "draw", "axis_2", "value"]
    assert [column[7] for column in table.values()] == [(3, 4), 3, 0, 1, 7]


def test_one_dataset_is_one_row_and_pairs_are_rows_too():
    x, y, _ = (values[0] for values in two_groups(0))
    fit = jaxreg.fit(x, y, np.arange(40) % 3, n_groups=3)
    assert {column.shape for column in jaxreg.to_table(fit).values()} == {(1,)}
    pairs = jaxreg.to_table(jaxreg.ancova(fit), pair=["10", "20", "21"])
    close(pairs["estimate"], jaxreg.ancova(fit).estimate)


def test_results_whose_fields_do_not_all_have_the_rows_axes():
    data = jaxreg.simulate(jax.random.key(0), n=(2, 3), n_datasets=2)
    assert jaxreg.to_table(data)["group"].tolist() == [0, 0, 1, 1, 1] * 2
    bound = jaxreg.to_table(jaxreg.potthoff_bound(data.x, data.y), draw=[1, 2])
    assert bound["method"].tolist() == ["exact"] * 2
    assert bound["n_quadruples"].shape == (2,)


@pytest.mark.parametrize(
    ("result", "axes", "words"),
    [
        (np.zeros((2, 3)), {"a": [1, 2, 3]}, "a has 3 labels for an axis of 2"),
        (np.zeros(2), {"a": [1, 2], "b": [1]}, "Leave out 'b'"),
        (np.zeros(2), {"value": [1, 2]}, "Two columns would be called 'value'"),
        (np.zeros(2), {"a": "xy"}, "a must be a list"),
        ({"a": np.zeros(2), "b": np.zeros((2, 5000))}, {}, "b would take 5,000 columns"),
        (object(), {}, "takes results and arrays, got object"),
    ],
)
def test_bad_calls_say_what_is_wrong(result, axes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxreg.to_table(result, **axes)
