"""Cox's (1972) proportional hazards: the hazard of a row is h_0(t) exp(eta), with eta = X b.

The baseline h_0 is not estimated, and takes the intercept with it. Each stratum has its own.
"""
