"""The ways to draw an exact block of a path, one for each kind of process."""
