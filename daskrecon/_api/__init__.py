"""The public `fit` and `Model`."""
