"""Simultaneous inference: critical values and p-values that hold over a family of statements."""
