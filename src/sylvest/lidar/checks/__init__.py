"""The checks of a delivery of point clouds, which `sylvest inspect` and every pass share."""
