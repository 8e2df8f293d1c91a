"""Fitting the local level. `level.py` has the steps, and `fit.py` the families."""
