"""What a run does, in order: it tries to solve, it samples, and it keeps some whole paths."""
