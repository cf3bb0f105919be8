"""Artificial populations, Monte Carlo studies, audits and survey planning."""
