"""Learning the kernel and the knots on the sample. `tuner.py` has the steps in order."""
