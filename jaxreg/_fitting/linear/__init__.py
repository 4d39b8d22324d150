"""The model matrix X and the inverse of X'WX, which every estimator uses.

In the shapes, g counts the groups and k the columns. The first a columns, the ones and any free
covariates, have a coefficient of their own in each group. The other m have one common coefficient.
"""
