"""Files: the format of what is saved, and writing it so that nothing is lost."""
