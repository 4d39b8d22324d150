"""The analysis of variance: the only statistics that need residual sums of squares."""
