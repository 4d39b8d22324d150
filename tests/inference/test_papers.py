"""The printed numbers of Rogosa's and Alvord's examples, in both precisions."""

import numpy as np
import pytest

import jaxreg
from jaxreg import RegionKind
from jaxreg.datasets import arrays
from jaxreg.distributions import f_isf
from tests.helpers import close, printed


def fitted(name):
    """Padded to one length, so that the examples share their compilations."""
    x, y, group = arrays(name)
    pad = (0, 56 - len(x))
    return jaxreg.fit(
        np.pad(x, pad), np.pad(y, pad), np.pad(group, pad, constant_values=-1), covariance="pooled"
    )


@pytest.mark.device
def test_rogosa(precision):
    """Where he rounded intermediate values, the figure recomputed from his data is used."""
    fit = fitted("rogosa")
    result = jaxreg.summarize(fit)
    assert result.ancova.estimate.dtype == precision
    cross = np.asarray(fit.moments.cross)
    printed(fit.moments.mean, "1.42 3.87 1.52 5.54")
    printed(np.sqrt(np.diagonal(cross, 0, 1, 2) / 9), ".699 1.70 .690 2.59")
    printed(cross[:, 0, 1] / np.sqrt(cross[:, 0, 0] * cross[:, 1, 1]), ".542 .882")
    printed(np.sqrt((cross[:, 1, 1] - fit.slope * cross[:, 0, 1]) / 8), "1.51 1.29")
    printed(fit.intercept, "2.01 .497")
    printed(fit.slope, "1.31 3.31")
    printed(np.diff([fit.intercept, fit.slope]), "-1.51 2.00")
    printed(result.equal_slopes.statistic, "4.3802")
    printed((fit.slope_stderr**2).sum(), ".911")
    printed(result.safer_ancova.stderr**2, ".398")
    printed(result.average_distance.statistic, "2.260")
    for effect, text in [
        (result.average_distance, "1.4715 1.42622 .08849 2.76396"),
        (result.safer_ancova, "1.47220 1.42762 .08989 2.76535"),
        (result.ancova, "1.47220 1.42762 -.03011 2.88535"),
    ]:
        expected = np.array(text.split(), float)
        close([effect.at, effect.estimate, effect.low, effect.high], expected, 0, 1e-5)
    printed(result.equal_adjusted_means.statistic, "4.2694")
    printed(f_isf(0.05, 1, np.array([16.0, 17.0])), "4.49 4.45")
    assert result.region.kind == result.simultaneous_region.kind == RegionKind.INSIDE
    close([result.region.low, result.region.high], [1.428652, 56.531470], 1e-4)
    close(
        [result.simultaneous_region.low, result.simultaneous_region.high], [1.634383, 3.4785], 1e-5
    )
    x = arrays("rogosa")[0]
    assert result.simultaneous_region.contains(x).sum() == 8
    crossing = jaxreg.crossing_point(fit)
    printed(crossing.estimate, ".75751")
    printed(fit.intercept + fit.slope * crossing.estimate, "3.01 3.01")
    assert (x < crossing.estimate).sum() == 4


def models_table(models, field):
    return np.array([getattr(model, field) for model in (models.a, models.b, models.c, models.d)])


def anova_table(models, field):
    rows = models.equal_lines, models.equal_slopes, models.equal_intercepts
    return np.array([getattr(row, field) for row in rows])


def test_alvord_eqslo(precision):
    models = jaxreg.nested_models(fitted("eqslo"))
    printed(models_table(models, "intercept"), "1.2 11.6 6.4 6.4 1.5 11.3 6.40000 6.40000")
    printed(models_table(models, "slope"), "2.6 2.4 2.5 2.5 2.5 2.5 1.181818 3.818182")
    printed(models_table(models, "ssr"), "2297.40 2057.10 2297.20 2248.24")
    printed(models_table(models, "sse"), "3.60 243.90 3.80 52.76")
    printed(models_table(models, "df"), "6 8 7 7")
    printed(models_table(models, "sse") / models_table(models, "df"), "0.60 30.49 0.54 7.54")
    printed(anova_table(models, "df_num"), "2 1 1")
    printed(anova_table(models, "sum_of_squares"), "240.30 0.20 49.16")
    printed(anova_table(models, "mean_square"), "120.15 0.20 49.16")
    printed(anova_table(models, "statistic"), "200.25 0.33 81.94")
    printed(anova_table(models, "pvalue"), "0.0000 0.5847 0.0001")


@pytest.mark.device
def test_alvord_whiteside(precision):
    fit = fitted("whiteside")
    models = jaxreg.nested_models(fit)
    intercepts = "6.8538277 4.7238497 5.4861933 5.4861933 6.551329 4.986124 5.6397812 5.6397812"
    printed(models_table(models, "intercept"), intercepts)
    slopes = "-.3932388 -.2779350 -.2902082 -.2902082 -.336697 -.336697 -.2155722 -.4319765"
    printed(models_table(models, "slope"), slopes)
    printed(fit.intercept_stderr, ".13596 .11810")
    printed(fit.slope_stderr, ".02249 .02292")
    printed(fit.intercept / fit.intercept_stderr, "50.41 40.00")
    printed(fit.slope / fit.slope_stderr, "-17.49 -12.12")
    printed(np.sqrt(fit.residual_variance), ".323")
    printed(models.a.ssr / (models.a.ssr + models.a.sse), ".9946")
    printed(models.a.ssr / 4 / fit.residual_variance, "2391")
    printed(models_table(models, "sse"), "5.4252 39.99 6.7704 20.02")
    printed(models_table(models, "sse") / models_table(models, "df"), "0.10 0.74 0.13 0.38")
    printed(anova_table(models, "sum_of_squares"), "34.57 1.3451 14.59")
    printed(anova_table(models, "statistic"), "165.67 12.893 139.88")
    printed(models.equal_slopes.pvalue, ".0007307")
