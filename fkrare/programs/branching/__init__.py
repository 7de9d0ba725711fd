"""A step that takes each of its outcomes in turn, and gives the chance of each."""
