"""What a survey of two dates adds to the analysis."""
