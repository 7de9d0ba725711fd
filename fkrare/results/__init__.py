"""What a run gives back: the estimate, in print and on disk."""
