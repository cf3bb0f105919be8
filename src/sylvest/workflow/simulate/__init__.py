"""A survey repeated on artificial populations: the audit, `simulate` and `plan`."""
