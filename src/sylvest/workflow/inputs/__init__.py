"""The files that a survey names, opened and checked."""
