"""Smooth nonparametric regression for data larger than memory."""
