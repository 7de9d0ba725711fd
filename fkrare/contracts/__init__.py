"""What the plugins that are handed a kernel must do: algorithms, and questions."""
