"""How a kernel runs steps that call Python.

A *segment* is one particle's path from one stop to the next, as in a weighted-ensemble code. Each
has a seed of its own, from which all its draws follow. So a segment can be run in any process,
be paused after any step, and be looked up in a journal, with the same outcome.
"""
