"""Weighted least squares, b = (X'WX)^-1 X'Wy, by two routes.

Lines without controls come from the groups' moments, in `closed_form.py`. All else is the one
function of X, weights and y in `regression.py`, whose solver also takes sums without their rows.
"""
