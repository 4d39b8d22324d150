"""Fitting many datasets: each on its own design, or as outcomes that share one."""
