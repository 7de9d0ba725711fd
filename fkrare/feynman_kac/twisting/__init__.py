"""Kernels twisted by a function h: Doob's transform, as nearly as the lanes can draw from it.

A step goes to y about in proportion to M(x, dy) h(y), and carries the exact ratio of M to the law
that it did follow. So h, and every approximation made here, change the variance and never the mean.
"""
