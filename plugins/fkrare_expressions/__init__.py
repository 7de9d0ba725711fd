"""The formulas of model files, which the readers share. It is no plugin, and is not public."""
