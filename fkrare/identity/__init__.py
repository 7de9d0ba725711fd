"""How a checkpoint and `merge` know a problem again: by what the problem does."""
