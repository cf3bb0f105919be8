"""Tallies, estimates and the estimators. No geometry and no files."""
