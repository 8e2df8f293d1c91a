"""The error of a fitted function as a Gaussian process: its covariances, its sums and its draws."""
