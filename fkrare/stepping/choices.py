"""A weighted choice among a few moves, made without branching."""

import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.graph.traced import real, where
from fkrare.typing import Array, Numeric

HOPELESS = -1e300
"""Stands for the log of 0. Unlike infinity, it can be subtracted from itself."""
_FAINTEST = -300.0
"""The least log of a ratio of weights. Far below it, products would be subnormal, which is slow."""


def with_floor(weights: Array, possible: Array, floor: Numeric) -> Array:
    """A defensive mixture: the same total, with the share `floor` spread over possible moves.

    No possible move then has a probability near 0, which bounds its likelihood ratio.
    """
    even = floor * np.sum(weights) / np.sum(real(possible))
    return where(possible, (1 - floor) * weights + even, 0.0)


def favoured(chances: Array, log_values: Array, floor: Numeric) -> Array:
    """The probabilities times ``exp(log_values)``, scaled to the same total, with a floor."""
    possible = chances > 0
    log_values = where(possible, log_values, HOPELESS)
    weights = chances * np.exp(np.maximum(log_values - np.max(log_values), _FAINTEST))
    return with_floor(weights * (np.sum(chances) / np.sum(weights)), possible, floor)


def pick(weights: Array, uniform: Numeric) -> Array:
    """Choose by inversion, in proportion to the weights: flags of which exactly one is set.

    The uniform must not be 0, or a first weight of 0 could be chosen.
    """
    edges = np.cumsum(weights)
    return covering(edges, uniform * edges[-1])


def covering(edges: Array, mark: Numeric) -> Array:
    """Flags of the first of some increasing edges that is not below the mark, if any is."""
    covered = mark <= edges
    first: Array = covered & np.logical_not(np.concatenate([[False], covered[:-1]]))
    return first


def picked(flags: Array, values: ArrayLike) -> Array:
    """The value at the flag that `pick` set."""
    value: Array = np.sum(where(flags, values, 0.0))
    return value
