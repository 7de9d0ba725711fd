"""The routines that integrate the hazards of a timer's copies. Importing them imports numba.

They run lane by lane, since each lane has its own count of copies, and its own rounds of Newton's
method. Their data are a law's `tables`.
"""

import math

import numpy as np

from fkrare.compiler.code.jit import (
    generator_at,
    routine,
    scratch,
    table_at,
    without_allocation,
)
from fkrare.problems.octaves import HEAD
from fkrare.typing import Floats

_TABLE, _INVERSE, _ENDS = range(3)
_AGE, _SO_FAR, _HAZARD = range(3)
"""The rows of the work table, which has a column for each copy."""
_SLIGHT = 1e-7
"""A smaller part of a cumulative hazard is lost to round-off in a difference."""
_CLOSE = 1e-4
"""From a miss of this share, one more of Newton's steps leaves about its square."""
_TRUSTED, _MOST_ROUNDS, _NARROW = 6, 300, 1e-15
"""After the first number of rounds, every other one bisects."""
_EXPONENT = 0x7FF << 52
_TINY, _HUGE = 1e-300, 1e290


@without_allocation
def _looked_up(table: Floats, x: float) -> tuple[float, float]:
    """The value and the slope of a table of `octaves`."""
    if not table[0, 2] <= x < table[0, 3]:
        side = int(x >= table[0, 3])
        value = table[1, side] * min((x / table[0, 2 + side]) ** table[1, 2 + side], 1e200)
        return value, table[1, 2 + side] * value / x
    bits = np.float64(x).view(np.int64)
    shift = int(table[0, 0])
    row = np.uint64((bits >> shift) - int(table[0, 1]) + HEAD)
    octave = bits & _EXPONENT
    per_width = 1 / (
        np.int64(octave + (1 << shift)).view(np.float64) - np.int64(octave).view(np.float64)
    )
    t = (x - np.int64(bits >> shift << shift).view(np.float64)) * per_width
    a, b, c = table[row, 0], table[row, 1], table[row, 2]
    return ((a * t + b) * t + c) * t + table[row, 3], ((3 * a * t + 2 * b) * t + c) * per_width


@without_allocation
def _at(table: Floats, low: float, high: float, age: float) -> tuple[float, float]:
    """The cumulative hazard and the hazard."""
    if age <= low:
        return 0.0, 0.0
    if high == math.inf:
        return _looked_up(table, min(age - low, _HUGE))
    if age >= high:
        return _HUGE, _HUGE
    total, slope = _looked_up(table, (age - low) / (high - age))
    return total, slope * ((high - low) / (high - age)) / (high - age)


@without_allocation
def _age_at(data: int, total: float) -> float:
    """That at which the cumulative hazard is this, by the inverse table."""
    ends = table_at(data, _ENDS)
    low, high = ends[0, 0], ends[0, 1]
    place = _looked_up(table_at(data, _INVERSE), total)[0]
    return float(low + (place if high == math.inf else (high - low) / (1 + 1 / place)))


@without_allocation
def _met(
    table: Floats, low: float, high: float, copies: Floats, wait: float
) -> tuple[float, float]:
    """The hazard that the copies meet in so long, and the sum of their hazards then."""
    met = rate = 0.0
    for k in range(copies.shape[1]):
        total, hazard = _at(table, low, high, copies[_AGE, k] + wait)
        own = total - copies[_SO_FAR, k]
        met += own if own >= _SLIGHT * copies[_SO_FAR, k] else hazard * wait
        rate += hazard
        copies[_HAZARD, k] = hazard
    return met, rate


@without_allocation
def _waited(data: int, copies: Floats, gap: float, limit: float) -> tuple[float, float]:
    """When the copies have met the hazard `gap`, or else the `limit`; and what they have met.

    Far from the root, Newton's method works on the logs, where it is exact for a power of the time.
    A step that would leave the bracket bisects it instead, as one may at a kink or at a law's end.
    """
    table, ends = table_at(data, _TABLE), table_at(data, _ENDS)
    low, high = ends[0, 0], ends[0, 1]
    rate = 0.0
    for k in range(copies.shape[1]):
        copies[_SO_FAR, k], hazard = _at(table, low, high, copies[_AGE, k])
        rate += hazard
    wait = limit
    if gap < math.inf:
        last = copies.shape[1] - 1
        end = _age_at(data, copies[_SO_FAR, last] + gap)
        # That is the wait if the newest copy is alone, and the hazards now give another guess.
        alone = end - copies[_AGE, last]
        is_known = gap > _CLOSE * copies[_SO_FAR, last] and alone > 0
        wait = min(alone, gap / rate) if last and is_known else alone if is_known else gap / rate
        wait = min(max(wait, _TINY) if wait < math.inf else end, limit)
    early, late = 0.0, math.inf
    for rounds in range(_MOST_ROUNDS):
        met, rate = _met(table, low, high, copies, wait)
        if met < gap and wait >= limit:
            return limit, met
        early, late = (wait, late) if met < gap else (early, wait)
        following = wait + (gap - met) / rate
        if abs(gap - met) < _CLOSE * gap and early <= following <= late:
            return min(following, limit), gap
        if late - early <= _NARROW * late < math.inf or late <= _TINY:
            break
        if not 0.7 * gap < met < 1.4 * gap:
            following = wait * (gap / met) ** (met / (wait * rate))
        if not early < following < late or (rounds > _TRUSTED and rounds % 2):
            middle = math.sqrt(early) * math.sqrt(late) if early else late / 2 ** (1 + rounds)
            following = middle if late < math.inf else wait * 2 ** (1 + rounds)
        wait = min(following, limit, _HUGE)
    _met(table, low, high, copies, late)
    return late, gap


@routine
def integrated(inputs: Floats, outputs: Floats, data: int, generator: int) -> None:
    """From a gap, a limit, a uniform, the count and the ages: `_waited`, and a copy's number.

    The uniform chooses that copy, in proportion to the hazards at the end.
    """
    gap, limit, uniform, count = max(inputs[0], _TINY), inputs[1], inputs[2], int(inputs[3])
    outputs[0], outputs[1], outputs[2] = limit, 0.0, 0.0
    if count <= 0 or not (limit > 0 and min(gap, limit) < math.inf):
        return
    copies = scratch(3, count)
    for k in range(count):
        copies[_AGE, k] = inputs[4 + k]
    outputs[0], outputs[1] = _waited(data, copies, gap, limit)
    for k in range(1, count):
        copies[_HAZARD, k] += copies[_HAZARD, k - 1]
    for k in range(count - 1):
        outputs[2] += copies[_HAZARD, k] < uniform * copies[_HAZARD, count - 1]


@routine
def drawn(inputs: Floats, outputs: Floats, data: int, generator: int) -> None:
    """From the room, the count, the ages and the times left, to those times with each 0 drawn."""
    room, count = int(inputs[0]), int(inputs[1])
    rng = generator_at(generator)
    copy = scratch(3, 1)
    inverse, is_inverted = table_at(data, _INVERSE), table_at(data, _ENDS)[0, 2]
    for k in range(room):
        outputs[k] = inputs[2 + room + k]
        if k < count and not outputs[k]:
            copy[_AGE, 0] = inputs[2 + k]
            gap = max(rng.standard_exponential(), _TINY)
            if is_inverted and not copy[_AGE, 0] and inverse[0, 2] <= gap < inverse[0, 3]:
                outputs[k] = _age_at(data, gap)
            else:
                outputs[k] = _waited(data, copy, gap, math.inf)[0]
