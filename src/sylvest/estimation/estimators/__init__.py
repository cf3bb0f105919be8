"""A module for each estimator. The registry finds every one that is here."""
