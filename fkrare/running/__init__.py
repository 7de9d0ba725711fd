"""Seeds, workers and stopping, for any algorithm."""
