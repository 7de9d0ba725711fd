"""The expression graph of one particle's step, and the passes over it."""

from fkrare.compiler.graph import array_functions

array_functions.install()
