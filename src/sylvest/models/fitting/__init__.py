"""From plots to equations, with predictions for plots that they have not seen."""
