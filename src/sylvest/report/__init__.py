"""Figures, the HTML report and the QGIS project."""
