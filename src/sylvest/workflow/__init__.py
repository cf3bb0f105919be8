"""The survey file, the run and its outputs."""
