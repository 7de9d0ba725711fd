"""Running a program on the layers of a path.

A row's result is its least and its greatest value over a box. For a condition these are 0 or 1,
and a third says whether the path surely meets it at some time.
"""

import math

from fkrare.compiled import call_at, helper, scratch
from fkrare.typing import Floats
from fkrare_exact.layers.operations import END, MAX_HIGH, MAX_LOW, MIN_HIGH, MIN_LOW, START
from fkrare_exact.pointers import Calls
from fkrare_exact.regions import straight_line
from fkrare_exact.regions.straight_line import FIRST, OPERATION, SECOND, THIRD, VALUE

LEAST, MOST, MET = range(3)
FIRST_ROUTINE = 4
"""The routines that bound curved scores are a routine's data from this item on."""


@helper
def run(
    program: Floats,
    first: int,
    last: int,
    box: Floats,
    top: int,
    at_end: bool,
    results: Floats,
    calls: Calls,
) -> bool:
    """Bound the rows `first` to `last` over the layers from `box[top]` on, or at their ends.

    This is interval arithmetic, and fills in `results`, of shape (rows, 3). It returns whether the
    user's bounds gave valid answers.
    """
    columns = (END, END, END, END) if at_end else (MIN_LOW, MIN_HIGH, MAX_LOW, MAX_HIGH)
    for row in range(first, last + 1):
        code = int(program[row, OPERATION])
        value = program[row, VALUE]
        a, b = int(program[row, FIRST]), int(program[row, SECOND])
        if code == straight_line.ABOVE:
            least, most = box[top + a, columns[0]], box[top + a, columns[3]]
            # The outer bounds say what the path may do, and the inner ones what it surely does.
            met = box[top + a, columns[2]] >= value
            results[row, MET] = met
            least = 1.0 * (least >= value)
            most = 1.0 * (met or most > value)
        elif code == straight_line.BELOW:
            least, most = box[top + a, columns[0]], box[top + a, columns[3]]
            met = box[top + a, columns[1]] <= value
            results[row, MET] = met
            least, most = 1.0 * (most <= value), 1.0 * (met or least < value)
        elif code == straight_line.VARIABLE:
            low, high = columns[0], columns[3]
            if program[row, THIRD] != straight_line.WHOLE and not at_end:
                low = high = START if program[row, THIRD] == straight_line.AT_START else END
            ends = value * box[top + a, low], value * box[top + a, high]
            least, most = results[b, LEAST] + min(ends), results[b, MOST] + max(ends)
        elif code == straight_line.CONSTANT:
            least = most = results[row, MET] = value
        elif code == straight_line.AT_LEAST:
            ends = b * results[a, LEAST], b * results[a, MOST]
            least, most = 1.0 * (min(ends) >= value), 1.0 * (max(ends) >= value)
            results[row, MET] = least
        elif code == straight_line.BOUNDED:
            least, most = _call_bounds(results, a, b, int(program[row, THIRD]), calls)
            if not least <= most:
                return False
        elif code == straight_line.COPY:
            least, most = results[a, LEAST], results[a, MOST]
        elif code == straight_line.SEEN:
            least, most = results[a, LEAST], results[a, MOST]
            results[row, MET] = max(results[a, MET], results[b, LEAST])
        elif code == straight_line.ANY:
            least = max(results[a, LEAST], results[b, LEAST])
            most = max(results[a, MOST], results[b, MOST])
            results[row, MET] = max(results[a, MET], results[b, MET])
        else:
            least = min(results[a, LEAST], results[b, LEAST])
            most = min(results[a, MOST], results[b, MOST])
            # Two conditions surely hold at once if one is met and the other holds throughout.
            sure = MET if code == straight_line.SLAB else LEAST
            results[row, MET] = max(
                results[a, MET] * results[b, sure], results[a, sure] * results[b, MET]
            )
        # NaN, as from infinity minus infinity, means that nothing is known.
        results[row, LEAST] = -math.inf if math.isnan(least) else least
        results[row, MOST] = math.inf if math.isnan(most) else most
    return True


@helper
def _call_bounds(
    results: Floats, first: int, size: int, item: int, calls: Calls
) -> tuple[float, float]:
    """Bound a curved score over the box in `size` rows of results. NaN means that it failed."""
    corners, answer = scratch(1, 1 + 2 * size), scratch(1, 3)
    corners[0, 0] = 0.0
    for index in range(size):
        least, most = results[first + index, LEAST], results[first + index, MOST]
        if math.isinf(most - least):
            return -math.inf, math.inf
        corners[0, 1 + index], corners[0, 1 + size + index] = least, most
    call_at(calls[0], FIRST_ROUTINE + item, corners, answer, calls[1])
    return (math.nan, math.nan) if answer[0, 0] else (answer[0, 1], answer[0, 2])
