"""From plain Python functions to machine code that advances particles in SIMD lanes.

`reading` turns a function into nodes of the `graph`, and `code` turns the graph into vector
instructions. A function that cannot be read stays Python, which the same code calls lane by lane.
The `guard` replays some of what the lanes computed through the functions themselves.
"""
