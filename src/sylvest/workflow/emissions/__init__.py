"""Emissions and their reductions, from tables of activity data and stocks."""
