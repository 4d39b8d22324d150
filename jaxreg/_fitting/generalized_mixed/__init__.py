"""A random intercept for yes/no outcomes and counts, by maximum likelihood.

    eta_i = x_i'b + sd u_j,    for row i of cluster j, with u_j standard normal

The parameters are (sd, b), in that order. An sd of 0 is an ordinary point, and its sign is idle.
"""
