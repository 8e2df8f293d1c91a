"""Zarr stores in a folder, a zip file or behind a URL."""
