"""Generalised linear models, g(E y) = a_g + b_g'x + c'z, by maximum likelihood.

Newton's method finds the estimates. A last step of weighted least squares then gives them their
covariance, so every estimator of that and every statistic serves these models too.
"""
