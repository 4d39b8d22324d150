"""The estimators of the coefficients' covariance: classical, sandwich and cluster-robust."""
