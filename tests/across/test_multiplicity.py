import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

import jaxreg
from tests.helpers import close


@pytest.mark.parametrize(
    ("ours", "theirs"), [("bonferroni",) * 2, ("holm",) * 2, ("bh", "fdr_bh"), ("by", "fdr_by")]
)
def test_adjustments_match_statsmodels(ours, theirs):
    p = np.round(np.random.default_rng(2).random((40, 3)) ** 4, 3)
    p[::7, 0], p[:, 2] = np.nan, np.nan
    adjusted = np.asarray(jaxreg.adjust_pvalues(p, method=ours, axis=0))
    np.testing.assert_array_equal(np.isnan(adjusted), np.isnan(p))
    for column, found in zip(p.T[:2], adjusted.T):
        close(found[~np.isnan(column)], multipletests(column[~np.isnan(column)], method=theirs)[1])
