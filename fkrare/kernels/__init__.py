"""Level-stopping kernels, which run a problem's programs on many particles."""
