"""Models and segments as bytes, for workers in other processes and for journals."""
