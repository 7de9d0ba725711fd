"""A run kept on disk as it goes."""
