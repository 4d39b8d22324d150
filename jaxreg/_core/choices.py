"""The values that each option takes, for type checkers and for the checks at run time."""

from typing import Literal

# The model
Family = Literal["gaussian", "lognormal", "binomial", "poisson", "negative_binomial", "cox"]
Link = Literal["identity", "logit", "probit", "log"]
CurveKind = Literal["line", "log", "quadratic", "cubic", "spline"]
Random = Literal["intercept", "slope"]
Covariance = Literal["robust", "pooled", "separate", "HC0", "HC1", "HC2", "HC3", "CR1", "CR3"]

# Inference
Alternative = Literal["two-sided", "less", "greater"]
WhichPairs = Literal["all", "reference"]
Simultaneous = Literal[False, True, "x", "pairs", "tukey", "dunnett"]
OverPairs = Literal[False, "pairs", "tukey", "dunnett"]
Correction = Literal["bonferroni", "holm", "bh", "by"]
Hypothesis = Literal["equal_slopes", "equal_lines", "ancova"]
PlannedTest = Literal["equal_slopes", "difference", "average_distance", "safer_ancova", "ancova"]

# Resampling and ranks
Scheme = Literal["pairs", "residual", "wild"]
Interval = Literal["percentile", "basic", "bca", "studentized", "jackknife"]
Counting = Literal["auto", "exact", "dense", "simple", "nonzero", "stratified"]
Ties = Literal["exclude", "random"]
Errors = Literal["normal", "t5", "laplace", "uniform", "exponential"]

# Running
Engine = Literal["auto", "numpy", "xla"]
Precision = Literal["float32", "float64"]
