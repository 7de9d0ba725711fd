"""Machine code from a graph, through LLVM, and numba for the loops around it."""
