"""Formulas, regression, classification and allometry."""
