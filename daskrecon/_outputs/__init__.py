"""Predictions and conversions, written out."""
