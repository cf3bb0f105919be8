"""The commands that estimate from tables alone."""
