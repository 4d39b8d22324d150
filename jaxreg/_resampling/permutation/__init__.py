"""Permutation tests, and their adjustment over many outcomes."""
