"""The contract between fitting and inference: `Estimates`, and what it is made of.

Nothing here knows how the coefficients or their covariance were estimated.
"""
