"""Reading a user's Python function into the graph.

Its bytecode is interpreted on values that are not yet known. Each instruction, operator and
library function needs a rule that keeps Python's meaning. Where there is none, the reading stops
with `Untraceable`, and the function is left to Python itself.

This is symbolic execution with merging of paths. A good order in which to study it is:

- `tracing`, the entry point, and `state`, which holds what one reading has found.
- `values`, `conditions` and `heap`, for what variables hold and under which conditions.
- `bytecode`, `paths`, `frames` and `instructions`, the interpreter, with `rolling` for its loops.
- `operators`, `indexing`, `attributes` and `iteration`, the rules for Python's syntax.
- `calls`, which passes each call to `built_ins`, `plain`, `library`, `drawing` or `jitted`.

A rule has two ways to decline. It raises `Untraceable` for what the graph cannot express. For what
goes wrong only at some states, such as an index out of range, it adds a check by `Reading.require`.
"""
