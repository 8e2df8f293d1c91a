"""Fitting a model. `fit.py` has the steps in order."""
