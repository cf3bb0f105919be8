"""From heights to the metrics of cells, plots and segments."""
