"""The public names."""

from jaxreg._analyze import Analysis, analyze
from jaxreg._core.precision import enable_float64, precision
from jaxreg._core.status import Status
from jaxreg._linear.compare import Comparison, compare, summarize
from jaxreg._linear.effects import (
    Effect,
    adjusted_means,
    ancova,
    average_distance,
    band,
    difference,
    safer_ancova,
    slope_difference,
    tally,
)
from jaxreg._linear.fit import fit, fit_multiple, fit_segments, merge
from jaxreg._linear.hypotheses import (
    FTest,
    equal_adjusted_means,
    equal_intercepts,
    equal_lines,
    equal_slopes,
    equal_variances,
)
from jaxreg._linear.linearity import linearity
from jaxreg._linear.model import Fit
from jaxreg._linear.nested import nested_models
from jaxreg._linear.region_types import Region, RegionKind
from jaxreg._linear.regions import crossing_point, johnson_neyman
from jaxreg._potthoff.bound import potthoff_bound
from jaxreg._potthoff.intercepts import potthoff_intercepts
from jaxreg._potthoff.matrix import potthoff_matrix
from jaxreg._potthoff.slopes import potthoff_slopes
from jaxreg._runtime.chunks import map_chunks
from jaxreg._runtime.engine import engine
from jaxreg._self_check import self_check
from jaxreg._studies.bootstrap import bootstrap
from jaxreg._studies.multiplicity import adjust_pvalues
from jaxreg._studies.permutation import permutation_test, westfall_young
from jaxreg._studies.power import mean_square_errors, power, sample_size
from jaxreg._studies.simulation import simulate
from jaxreg._studies.sup_t import bootstrap_band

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
    "compare",
    "crossing_point",
    "difference",
    "enable_float64",
    "engine",
    "equal_adjusted_means",
    "equal_intercepts",
    "equal_lines",
    "equal_slopes",
    "equal_variances",
    "fit",
    "fit_multiple",
    "fit_segments",
    "johnson_neyman",
    "linearity",
    "map_chunks",
    "mean_square_errors",
    "merge",
    "nested_models",
    "permutation_test",
    "potthoff_bound",
    "potthoff_intercepts",
    "potthoff_matrix",
    "potthoff_slopes",
    "power",
    "precision",
    "safer_ancova",
    "sample_size",
    "self_check",
    "simulate",
    "slope_difference",
    "summarize",
    "tally",
    "westfall_young",
]
