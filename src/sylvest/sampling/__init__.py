"""Drawing and coordinating samples."""
