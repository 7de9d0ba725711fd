"""Where batches and segments run, which changes nothing in their outcomes."""
