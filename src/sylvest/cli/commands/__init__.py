"""A module for each command, with a function or a group of its own name. Heavy imports wait inside it."""
