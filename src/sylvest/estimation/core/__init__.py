"""What all estimators share: tallies, samples, designs and linearised errors."""
