"""A rising function of a positive number, as a cubic in each of 2^k even cells of every octave.

A float's own bits number its cell, so a value takes no logarithm and no exponential. Beyond the
cells, the function goes on as a power.

The first row of a table has the bits that lie within a cell, the number of its first cell, and the
two ends. The second has the values at those, and the powers. Each later row is a cell's cubic in
the share of its width, highest power first.
"""

import math
from collections.abc import Callable

import numpy as np

from fkrare.typing import Floats

HEAD = 2
_MANTISSA, _FEWEST_BITS, _MOST_CELLS = 52, 4, 2**18
_TOLERANCE = 1e-7
"""The relative error of a value near 1. It grows with the value's log, where less is needed."""
_LARGEST_LOG = 690.0
_INVERSE_BITS, _USUAL = (4, 6, 8), (-14.0, 3.0)
"""The sizes of an inverse table that are tried, and the logs of its ends."""
_MIDDLE = 1 / 8, 1 / 4, 1 / 2, 1
Logs = Callable[[Floats], Floats]
"""The log of a function, from the logs of its arguments, which are in order."""


def fitted(logs: Logs, first: float, last: float) -> Floats:
    """The smallest table that is right between those logs. At a kink even the largest is not."""
    first, last = max(first, -_LARGEST_LOG), min(last, _LARGEST_LOG)
    bits = _FEWEST_BITS
    while True:
        table, middles = _tabulated(logs, first, last, bits)
        wanted = logs(np.log(middles))
        misses = abs(np.log(table[HEAD:] @ _MIDDLE) - wanted)
        if (misses <= _TOLERANCE * (1 + wanted**2 / 100)).all() or 2 * len(table) > _MOST_CELLS:
            return table
        bits += 1


def inverted(logs: Logs, first: float, last: float) -> tuple[Floats, bool]:
    """A table of the inverse at its usual arguments, and whether it is more than a first guess."""
    from scipy.interpolate import PchipInterpolator

    places = np.linspace(first, last, _MOST_CELLS)
    values, kept = np.unique(logs(places), return_index=True)
    inverse = PchipInterpolator(values, places[kept])
    low, high = np.clip(_USUAL, values[0], values[-1]).tolist()
    for bits in _INVERSE_BITS:
        table, middles = _tabulated(inverse, low, high, bits)
        if abs(logs(np.log(table[HEAD:] @ _MIDDLE)) - np.log(middles)).max() < 10 * _TOLERANCE:
            return table, True
    return table, False


def _tabulated(logs: Logs, first: float, last: float, bits: int) -> tuple[Floats, Floats]:
    """A table, and the middles of its cells."""
    from scipy.interpolate import CubicSpline

    # A narrow law needs more cells in an octave to have any at all.
    shift = _MANTISSA - bits - max(math.ceil(-math.log2(last - first)), 0)
    low, high = np.exp([first, last]).view(np.int64) >> shift
    edges = (np.arange(low + 1, high + 1) << shift).view(np.float64)
    places, widths = np.log(edges), np.diff(edges)
    found = logs(places)
    values = np.exp(found)
    powers = np.maximum(CubicSpline(places, found)(places, 1), 0.0)
    rises = np.diff(values)
    # With slopes of at most three times its rise, no cubic falls (Fritsch and Carlson 1980).
    left = np.minimum((powers * values)[:-1] * (widths / edges[:-1]), 3 * rises)
    right = np.minimum((powers * values)[1:] * (widths / edges[1:]), 3 * rises)
    cubics = [left + right - 2 * rises, 3 * rises - 2 * left - right, left, values[:-1]]
    head = [shift, low + 1, *edges[[0, -1]]], [*values[[0, -1]], *powers[[0, -1]]]
    return np.vstack([*head, np.transpose(cubics)]), edges[:-1] + widths / 2
