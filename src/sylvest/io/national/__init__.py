"""The public files of national and global inventories."""
