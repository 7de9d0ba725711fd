"""Reading a user's Python function into the graph.

Its bytecode is interpreted on values that are not yet known. Each instruction, operator and
library function needs a rule that keeps Python's meaning. Where there is none, the reading stops
with `Untraceable`, and the function is left to Python itself.
"""
