"""The surface of the canopy, and the tops of its trees."""
