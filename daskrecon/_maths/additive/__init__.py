"""Sums of functions of one input and of two, each interpolated linearly between nodes."""
