"""Estimates from the public files of national and global inventories."""
