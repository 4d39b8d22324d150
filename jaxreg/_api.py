"""The public names."""

from jaxreg._across.multiplicity import adjust_pvalues
from jaxreg._across.pooling import pool_effects
from jaxreg._across.screening.screen import screen
from jaxreg._across.shrinkage import shrink_variances
from jaxreg._analysis.analyze import analyze
from jaxreg._analysis.result import Analysis
from jaxreg._analysis.tidy import to_table
from jaxreg._core.precision import enable_float64, precision
from jaxreg._core.status import Status
from jaxreg._fitting.fit import fit, fit_curve, fit_focal, fit_multiple, fit_segments, merge
from jaxreg._fitting.state import Fit
from jaxreg._fitting.summaries import fit_summary
from jaxreg._inference.anova.nested import nested_models
from jaxreg._inference.anova.variances import equal_variances
from jaxreg._inference.compare import Comparison, compare, summarize
from jaxreg._inference.contrasts import contrast
from jaxreg._inference.differences import band, difference, predict
from jaxreg._inference.effects import (
    adjusted_means,
    ancova,
    average_distance,
    common_slope,
    safer_ancova,
    slope_difference,
)
from jaxreg._inference.equivalence import equivalence
from jaxreg._inference.hypotheses import (
    FTest,
    equal_adjusted_means,
    equal_intercepts,
    equal_lines,
    equal_slopes,
)
from jaxreg._inference.linearity import linearity
from jaxreg._inference.potency import relative_potency
from jaxreg._inference.regions.johnson_neyman import crossing_point, johnson_neyman
from jaxreg._inference.regions.results import Region, RegionKind
from jaxreg._inference.t_tests import Effect
from jaxreg._inference.tally import tally
from jaxreg._planning.power import mean_square_errors, power, sample_size
from jaxreg._planning.simulation import simulate
from jaxreg._potthoff.bound import potthoff_bound
from jaxreg._potthoff.intercepts import potthoff_intercepts
from jaxreg._potthoff.matrix import potthoff_matrix
from jaxreg._potthoff.slopes import potthoff_slopes
from jaxreg._resampling.bootstrap.bootstrap import bootstrap
from jaxreg._resampling.bootstrap.sup_t import bootstrap_band
from jaxreg._resampling.permutation.permutation import permutation_test, westfall_young
from jaxreg._runtime.chunks import map_chunks
from jaxreg._runtime.engine import engine
from jaxreg._self_check import self_check

__all__ = [
    "Analysis",
    "Comparison",
    "Effect",
    "FTest",
    "Fit",
    "Region",
    "RegionKind",
    "Status",
    "adjust_pvalues",
    "adjusted_means",
    "analyze",
    "ancova",
    "average_distance",
    "band",
    "bootstrap",
    "bootstrap_band",
    "common_slope",
    "compare",
    "contrast",
    "crossing_point",
    "difference",
    "enable_float64",
    "engine",
    "equal_adjusted_means",
    "equal_intercepts",
    "equal_lines",
    "equal_slopes",
    "equal_variances",
    "equivalence",
    "fit",
    "fit_curve",
    "fit_focal",
    "fit_multiple",
    "fit_segments",
    "fit_summary",
    "johnson_neyman",
    "linearity",
    "map_chunks",
    "mean_square_errors",
    "merge",
    "nested_models",
    "permutation_test",
    "pool_effects",
    "potthoff_bound",
    "potthoff_intercepts",
    "potthoff_matrix",
    "potthoff_slopes",
    "power",
    "precision",
    "predict",
    "relative_potency",
    "safer_ancova",
    "sample_size",
    "screen",
    "self_check",
    "shrink_variances",
    "simulate",
    "slope_difference",
    "summarize",
    "tally",
    "to_table",
    "westfall_young",
]
