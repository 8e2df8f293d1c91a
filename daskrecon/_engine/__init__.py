"""Passes over rows: a function of one block, an associative merge, one tree reduction."""
