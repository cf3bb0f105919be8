"""Where plots really lie, and what the echoes look like there."""
