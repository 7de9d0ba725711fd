"""How this package's compiled functions call a routine's other routines."""

Pointer = int
"""In compiled code, the address of a routine's data or of its generator."""
Calls = tuple[Pointer, Pointer]
"""A routine's data and its generator, which are all that is needed to call the routines in it."""
