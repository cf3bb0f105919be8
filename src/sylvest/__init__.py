"""Forest biomass, area and change from LiDAR and field plots, with honest standard errors."""

__version__ = "0.1.0"
