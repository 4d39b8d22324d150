"""An AnnData gives what the same table does."""

import anndata
import dask.array
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxreg
from jaxreg._tables import annotated
from tests.helpers import words

rng = np.random.default_rng(0)
GENES = [f"gene{i}" for i in range(30)]
COUNTS = rng.poisson(1.0, (60, 30)).astype(np.float32)
COUNTS[7, 3], COUNTS[:, 4], COUNTS[9, 5] = 90, 0, np.nan
CELLS = pd.DataFrame(
    {
        "age": rng.normal(size=60),
        "arm": pd.Categorical(list("ba") * 30, list("ba")),
        "site": np.arange(60) // 30,
    },
    index=[f"cell{i}" for i in range(60)],
)
TABLE = CELLS.join(pd.DataFrame(COUNTS, CELLS.index, GENES))


def stored(kind):
    return anndata.AnnData(kind(COUNTS.copy()), CELLS.copy(), pd.DataFrame(index=GENES))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (np.array, {}),
        (sparse.csr_matrix, {"by": "site", "adjust": "gene0"}),
        (sparse.csc_array, {"absorb": "site", "shrink_variances": True}),
    ],
)
def test_dense_and_sparse(kind, options, monkeypatch):
    made_dense, index = [0], annotated.SparseOutcomes.__getitem__

    def watched(self, wanted):
        made_dense.append((found := index(self, wanted)).size)
        return found

    monkeypatch.setattr(annotated, "_VALUES_AT_ONCE", 600)
    monkeypatch.setattr(annotated.SparseOutcomes, "__getitem__", watched)
    data, roles = stored(kind), {"y": GENES[:0:-1], "x": "age", "group": "arm", **options}
    ours, theirs = jaxreg.analyze(data, **roles), jaxreg.analyze(TABLE, **roles)
    assert max(made_dense) <= 600
    (data.X if kind is np.array else data.X.data)[:] = 1
    for name in ("table", "warnings", "residuals"):
        pd.testing.assert_frame_equal(getattr(ours, name), getattr(theirs, name), atol=1e-9)
    assert words(ours) == words(theirs)


@pytest.mark.filterwarnings("ignore:.*chained_assignment")  # AnnData's own, under pandas 3
@pytest.mark.filterwarnings("ignore:.*infer_string")
@pytest.mark.parametrize("kind", [np.array, sparse.csr_matrix, sparse.csc_matrix])
def test_a_view_and_a_file(kind, tmp_path, monkeypatch):
    roles, data = {"y": ["gene9", "gene2"], "x": "age", "group": "arm"}, stored(kind)
    expected = jaxreg.analyze(TABLE, **roles).table
    pd.testing.assert_frame_equal(jaxreg.analyze(data[:, 1:20], **roles).table, expected)
    with pd.option_context("future.infer_string", False):  # Older AnnData cannot write that type.
        plain = pd.DataFrame(CELLS[["age"]].to_numpy(), list(CELLS.index), ["age"])
        plain["arm"] = pd.Categorical(list(CELLS["arm"]), list("ba"))
        anndata.AnnData(data.X, plain, pd.DataFrame(index=GENES)).write_h5ad(
            tmp_path / "cells.h5ad"
        )
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    monkeypatch.setattr(annotated, "_VALUES_AT_ONCE", 800)
    if kind is not np.array:  # It must not be loaded whole.
        monkeypatch.setattr(type(backed.X), "to_memory", None)
    pd.testing.assert_frame_equal(jaxreg.analyze(backed, **roles).table, expected)
    backed.file.close()


def test_a_name_in_both_obs_and_var_is_refused():
    data = stored(np.array)
    data.obs["gene1"] = 1.0
    with pytest.raises(ValueError, match="2 columns are called 'gene1'"):
        jaxreg.analyze(data, y=data.var_names, x="age", group="arm")


@pytest.mark.parametrize(
    "kind",
    [
        lambda a: np.ma.array(np.nan_to_num(a, nan=1e6), mask=np.isnan(a)),
        lambda a: dask.array.from_array(a, (25, 7)),
        lambda a: dask.array.from_array(a, (25, 7)).map_blocks(sparse.csr_matrix),
    ],
    ids=["masked", "dask", "sparse dask"],
)
def test_other_kinds_of_matrix(kind):
    roles = {"y": ["gene9", "gene5", "gene20"], "x": "age", "group": "arm", "adjust": "gene1"}
    ours, theirs = (jaxreg.analyze(data, **roles).table for data in (stored(kind), TABLE))
    pd.testing.assert_frame_equal(ours, theirs)
    assert list(ours.rows_used) == [60, 59, 60]


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_variables_that_share_names_are_named():
    data = stored(np.array)
    data.var_names = [*GENES[:-2], "gene1", "gene2"]
    with pytest.raises(ValueError, match=r"called 'gene1'.*'gene2'.*var_names_make_unique"):
        jaxreg.analyze(data, y=data.var_names, x="age", group="arm")
    assert jaxreg.analyze(data, y="gene3", x="age", group="arm").table["status"][0] == "ok"


def test_a_layer():
    cells, ask = stored(np.array), {"y": GENES[:3], "x": "age", "group": "arm"}
    cells.layers["doubled"] = sparse.csr_matrix(2 * COUNTS)
    plain, doubled = (jaxreg.analyze(cells, layer=name, **ask).table for name in (None, "doubled"))
    np.testing.assert_allclose(doubled["ancova_estimate"], 2 * plain["ancova_estimate"])
    by_formula = jaxreg.analyze(cells, "I(gene0 / 2) ~ age * arm", layer="doubled").table
    np.testing.assert_allclose(by_formula["ancova_estimate"], plain["ancova_estimate"][:1])
    with pytest.raises(ValueError, match=r"layer.*doubled"):
        jaxreg.analyze(cells, layer="double", **ask)
