"""From an analysis to tables, layers, maps and run.json."""
