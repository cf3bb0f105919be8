"""survey.toml, parsed and checked. No other file is opened."""
