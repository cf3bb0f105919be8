"""From inputs to variables, tallies and estimates."""
