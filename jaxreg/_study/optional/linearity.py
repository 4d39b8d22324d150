"""`linearity=True`: the test for curvature."""

import numpy as np

from jaxreg._inference.linearity import straightness_test, with_squares
from jaxreg._inference.request import Request
from jaxreg._study.finding import Finding
from jaxreg._study.options import Options
from jaxreg._study.study import Study, about_cell_means, shrunk
from jaxreg._tables.encoding import Encoded


def curvature_test(study: Study, options: Options) -> list[Finding]:
    curved = study
    if not study.spec.bends:
        curved = study.remodelled(with_squares(study.spec), _with_squares(study))
        if study.state.prior is not None and len(study.roles.y) > 1:
            [curved] = shrunk([curved])
    test = curved.compute(straightness_test, Request())
    title = "straight in log x" if study.spec.curve == "log" else "straight lines"
    return [Finding("linearity", title, test)]


def _with_squares(study: Study) -> Encoded:
    rows, n_groups = study.rows, len(study.groups)
    cell = rows.segment * np.int64(n_groups + 1) + (rows.group + 1)
    with np.errstate(over="ignore"):
        squares = [about_cell_means(x, cell) ** 2 for x in rows.x]
    return rows._replace(x=rows.x + squares)
