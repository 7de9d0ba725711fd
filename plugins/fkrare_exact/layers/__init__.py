"""Brownian bridges that are known to lie in layers, and can be made to tell more."""
