"""The plot that suits an analysis."""

from typing import Any

import numpy as np
from matplotlib import pyplot

from jaxreg._analysis.findings import HasFindings, findings_of
from jaxreg._core.status import has_numbers
from jaxreg.plot._differences import difference, region
from jaxreg.plot._fits import lines
from jaxreg.plot._forest import MAX_NAMED, forest
from jaxreg.plot._style import Panels
from jaxreg.plot._volcano import volcano


def fitting_plot(analysis: HasFindings, ax: Any) -> Panels:
    findings = findings_of(analysis)
    r, one_pair = len(findings.study.roles.x), len(findings.options.pairs) == 1
    if len(findings.study.roles.y) > MAX_NAMED:
        return volcano(analysis, ax=ax)
    if findings.study.n_datasets > 1 or r > 2 or (r == 2 and not one_pair):
        return forest(analysis, ax=ax)
    if r == 2:
        return region(analysis, ax=ax)
    if not (one_pair and has_numbers(findings.fit.status[0])):
        return lines(analysis, ax=ax)
    if ax is None:
        ax = pyplot.subplots(1, 2, figsize=(11.5, 4.6), layout="constrained")[1]
    if np.size(ax) == 1:
        return difference(analysis, ax=ax)
    lines(analysis, ax=ax[0])
    difference(analysis, ax=ax[1])
    return ax
