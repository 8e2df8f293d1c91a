"""The local level: many small Gaussian processes on overlapping patches of one set of knots."""
