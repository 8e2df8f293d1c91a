"""Fitting the local level. `level.py` has the steps in order."""
