"""From z to height above the ground."""
