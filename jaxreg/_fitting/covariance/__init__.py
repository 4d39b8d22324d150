"""The estimators of the covariance V, each of which turns a `Solution` into `Estimates`.

With U = (X'WX)^-1 they are

    the model's own:  s^2 U, where s^2 is estimated, known, moderated or a mixed model's
    separate:         the sum over groups of s_g^2 U (X_g'W_g X_g) U
    sandwiches:       the sum over rows or clusters of their squared changes in b
"""
