"""The language of formulas, equations and rules. Text is parsed, and never run as code."""
