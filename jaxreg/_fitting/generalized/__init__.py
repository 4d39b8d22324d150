"""Generalised linear models, g(E y) = a_g + b_g'x + c'z, by maximum likelihood.

Newton's method finds the estimates. Their covariance is the inverse of the information X'WX at the
working weights, or a sandwich of the rows' scores.
"""
