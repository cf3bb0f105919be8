"""The demo's landscape, from single trees to files."""
