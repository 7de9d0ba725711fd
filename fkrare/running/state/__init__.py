"""What a run was asked, and what it has found so far. A checkpoint keeps the second."""
