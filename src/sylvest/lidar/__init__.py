"""Points to heights to metrics."""
