"""A drawn sample: its record, its files and its map."""
