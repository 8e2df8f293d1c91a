"""Fitting the families other than the Gaussian. `steps.py` has the steps in order."""
