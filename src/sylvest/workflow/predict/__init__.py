"""A saved model on new point clouds or rasters, with no plots."""
