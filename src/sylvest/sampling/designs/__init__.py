"""The selection methods, on plain arrays."""
