"""Refining and bisecting layers (Beskos, Peluchetti and Roberts 2012).

A layer is six numbers: a bridge's two ends, an interval for its minimum and one for its maximum.
`MIN_LOW` and `MAX_HIGH` are its outer bounds, which the path stays within. `MIN_HIGH` and `MAX_LOW`
are its inner bounds, which the path attains. A *box* is a table with a layer in each row.
"""

import math

import numpy as np

from fkrare.compiled import helper
from fkrare.typing import Floats
from fkrare_exact.layers.inversion import Bounds, invert_interior
from fkrare_exact.layers.staying import staying

START, END, MIN_LOW, MIN_HIGH, MAX_LOW, MAX_HIGH = range(6)
SIZE = 6
_Cases = tuple[float, float, float, float]
_REJECTIONS = 24
"""Tries before a point is found by inversion, which never fails but costs many tries."""


@helper
def load(table: Floats, row: int) -> Bounds:
    return table[row, 0], table[row, 1], table[row, 2], table[row, 3], table[row, 4], table[row, 5]


@helper
def store(table: Floats, row: int, layer: Bounds) -> None:
    for column in range(SIZE):
        table[row, column] = layer[column]


@helper
def unbounded(start: float, end: float) -> Bounds:
    """The layer of a bridge of which only the ends are known."""
    return start, end, -math.inf, min(start, end), max(start, end), math.inf


@helper
def straight(start: float, end: float) -> Bounds:
    """The layer of a coordinate that has no noise."""
    low = min(start, end)
    high = max(start, end)
    return start, end, low, low, high, high


@helper
def _mirrored(layer: Bounds) -> Bounds:
    return -layer[0], -layer[1], -layer[5], -layer[4], -layer[3], -layer[2]


@helper
def _maximum_below(layer: Bounds, duration: float, high: float) -> float:
    """The probability that the minimum is in its interval, and the maximum is below `high`."""
    start, end, min_low, min_high, _, _ = layer
    outer = staying(min_low, high, start, end, duration)
    return outer - staying(min_high, high, start, end, duration)


@helper
def probability(layer: Bounds, duration: float) -> float:
    """That a bridge between these ends has both its extremes in their intervals."""
    outer = _maximum_below(layer, duration, layer[MAX_HIGH])
    return outer - _maximum_below(layer, duration, layer[MAX_LOW])


@helper
def refine(layer: Bounds, duration: float, cut: float, rng: np.random.Generator) -> Bounds:
    """Find on which side of `cut` the extreme lies whose interval holds it, if either does."""
    of_minimum = layer[MIN_LOW] < cut < layer[MIN_HIGH]
    # The minimum of a bridge is minus the maximum of its mirror image.
    if of_minimum:
        layer = _mirrored(layer)
        cut = -cut
    start, end, min_low, min_high, max_low, max_high = layer
    if max_low < cut < max_high:
        # The side is drawn from the maximum's distribution function, given the layer.
        base = _maximum_below(layer, duration, max_low)
        whole = _maximum_below(layer, duration, max_high) - base
        if rng.random() * whole <= _maximum_below(layer, duration, cut) - base:
            max_high = cut
        else:
            max_low = cut
    layer = start, end, min_low, min_high, max_low, max_high
    return _mirrored(layer) if of_minimum else layer


@helper
def narrow(layer: Bounds, duration: float, gap: float, rng: np.random.Generator) -> Bounds:
    """Refine until the intervals of both extremes are no longer than `gap`."""
    # The first inequality ends the loop if the gap is lost in round-off.
    while layer[MAX_LOW] < layer[MAX_LOW] + gap < layer[MAX_HIGH]:
        layer = refine(layer, duration, layer[MAX_LOW] + gap, rng)
    while layer[MIN_LOW] < layer[MIN_HIGH] - gap < layer[MIN_HIGH]:
        layer = refine(layer, duration, layer[MIN_HIGH] - gap, rng)
    return layer


@helper
def _cases(layer: Bounds, start: float, end: float, duration: float) -> _Cases:
    """The probabilities that a part of the bridge stays within the outer bounds, in four cases.

    Bit 0 of the index says that it attains the inner bound of the minimum, and bit 1 that of the
    maximum.
    """
    _, _, min_low, min_high, max_low, max_high = layer
    neither = staying(min_high, max_low, start, end, duration)
    dips = max(staying(min_low, max_low, start, end, duration) - neither, 0.0)
    peaks = max(staying(min_high, max_high, start, end, duration) - neither, 0.0)
    both = staying(min_low, max_high, start, end, duration) - neither - dips - peaks
    return neither, dips, peaks, max(both, 0.0)


@helper
def _part(layer: Bounds, start: float, end: float, attains: int) -> Bounds:
    """The layer of a part of the bridge, in the case `attains` of `_cases`."""
    _, _, min_low, min_high, max_low, max_high = layer
    low = min(start, end)
    high = max(start, end)
    minimum = (min_low, min(min_high, low)) if attains & 1 else (min(min_high, low), low)
    maximum = (max(max_low, high), max_high) if attains & 2 else (high, max(max_low, high))
    return start, end, minimum[0], minimum[1], maximum[0], maximum[1]


@helper
def _pick(left: _Cases, right: _Cases, mark: float) -> tuple[int, float]:
    """The pair of cases at which the running sum of probabilities passes `mark`, and that sum.

    A pair is 4 times the left part's case plus the right's. Only those count in which the two parts
    between them attain both inner bounds. It is -1 if the sum never passes the mark.
    """
    total = 0.0
    for pair in range(16):
        if (pair | pair >> 2) & 3 == 3:
            total += left[pair >> 2] * right[pair & 3]
            if mark < total:
                return pair, total
    return -1, total


@helper
def bisect(
    layer: Bounds, before: float, after: float, rng: np.random.Generator
) -> tuple[Bounds, Bounds]:
    """Draw the point with these times on either side of it, and the layers of the two parts.

    Rejection from the plain bridge is quickest, but may never end for an improbable layer,
    so after a few tries the point comes from its distribution function.
    """
    start, end = layer[START], layer[END]
    share = before / (before + after)
    mean = start + (end - start) * share
    deviation = math.sqrt(share * after)
    pair = -1
    tries = 0
    point = mean
    while pair < 0:
        tries += 1
        if tries > _REJECTIONS:
            point = invert_interior(layer, before, after, rng.random())
        else:
            point = mean + deviation * rng.standard_normal()
            if not layer[MIN_LOW] < point < layer[MAX_HIGH]:
                continue
        left, right = _cases(layer, start, point, before), _cases(layer, point, end, after)
        # One uniform both accepts the point and picks the cases. An inverted point is always
        # accepted, so its uniform is scaled to the sum.
        mark = rng.random()
        if tries > _REJECTIONS:
            mark *= _pick(left, right, math.inf)[1]
        pair = _pick(left, right, mark)[0]
        if pair < 0 and tries > _REJECTIONS:
            pair = 15  # the layer's probability is round-off, and any answer keeps the bounds
    return _part(layer, start, point, pair >> 2), _part(layer, point, end, pair & 3)


@helper
def split(
    box: Floats,
    top: int,
    later: int,
    shape: tuple[int, int],
    before: float,
    after: float,
    rng: np.random.Generator,
) -> None:
    """Bisect the layers from row `later` on, leaving the second part there and the first at `top`.

    `shape` is the number of variables, and how many of them, the first ones, have noise.
    """
    size, noisy = shape
    for variable in range(size):
        layer = load(box, later + variable)
        if variable < noisy:
            left, right = bisect(layer, before, after, rng)
        else:
            middle = layer[START] + (layer[END] - layer[START]) * before / (before + after)
            left, right = straight(layer[START], middle), straight(middle, layer[END])
        store(box, top + variable, left)
        store(box, later + variable, right)
