"""A backend's step, with all that a kernel adds to it, as compiled code."""
