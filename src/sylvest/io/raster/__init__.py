"""Rasters in and out, by window."""
