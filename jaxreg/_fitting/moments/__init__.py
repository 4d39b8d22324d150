"""Sufficient statistics: each group's counts, means and cross-products, and their sums."""
