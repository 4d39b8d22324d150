"""Johnson-Neyman regions of significance, for lines, planes and curves."""
