"""The exact Gaussian process of a few rows, with all its parameters from the likelihood."""
