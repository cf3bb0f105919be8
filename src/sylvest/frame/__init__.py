"""The population: its grid, strips, zones, plots and tracts."""
