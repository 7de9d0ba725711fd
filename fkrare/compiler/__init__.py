"""From plain Python functions to machine code that advances particles in SIMD lanes.

A step is run once on `Traced` values, which record its arithmetic in a `Graph`, and the graph is
emitted as vector instructions. A user's function that cannot be traced becomes a `Routine`, which
the same code calls lane by lane: compiled by numba where it can be, else as plain Python.
"""

from fkrare.compiler import operations

operations.install()
