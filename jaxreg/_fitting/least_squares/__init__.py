"""Weighted least squares, b = (X'WX)^-1 X'Wy, solved by blocks from the moments."""
