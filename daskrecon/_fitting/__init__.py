"""The steps of a fit: scan, search, tune, Gram pass, solve."""
