"""Artificial populations, whose every cell is known."""
