"""Running a tape in interval arithmetic.

A row's result is its least and its greatest value over a box. For a condition these are 0 or 1,
and a third says whether the path surely meets it at some time.
"""

import math
from typing import Any

from fkrare.compiled import call_at, helper, scratch
from fkrare_exact.layers.operations import END, MAX_HIGH, MAX_LOW, MIN_HIGH, MIN_LOW
from fkrare_exact.regions import tapes
from fkrare_exact.regions.tapes import FIRST, OPERATION, SECOND, THIRD, VALUE

LEAST, MOST, MET = range(3)


@helper
def run(
    tape: Any, first: int, last: int, box: Any, top: int, at_end: bool, results: Any, calls: Any
) -> bool:
    """Bound the rows `first` to `last` over the layers from `box[top]` on, or at their ends.

    `calls` is a routine's data, which begins with the users' bounds, and its generator. The
    result is whether those gave valid answers.
    """
    columns = (END, END, END, END) if at_end else (MIN_LOW, MIN_HIGH, MAX_LOW, MAX_HIGH)
    for row in range(first, last + 1):
        code, value = int(tape[row, OPERATION]), tape[row, VALUE]
        a, b = int(tape[row, FIRST]), int(tape[row, SECOND])
        if code == tapes.ABOVE:
            least, most = box[top + a, columns[0]], box[top + a, columns[3]]
            met = box[top + a, columns[2]] >= value
            results[row, MET] = met
            least, most = 1.0 * (least >= value), 1.0 * (met or most > value)
        elif code == tapes.BELOW:
            least, most = box[top + a, columns[0]], box[top + a, columns[3]]
            met = box[top + a, columns[1]] <= value
            results[row, MET] = met
            least, most = 1.0 * (most <= value), 1.0 * (met or least < value)
        elif code == tapes.VARIABLE:
            ends = value * box[top + a, columns[0]], value * box[top + a, columns[3]]
            least, most = min(ends), max(ends)
        elif code == tapes.CONSTANT:
            least = most = results[row, MET] = value
        elif code == tapes.AT_LEAST:
            least, most = 1.0 * (results[a, LEAST] >= value), 1.0 * (results[a, MOST] >= value)
            results[row, MET] = least
        elif code == tapes.BOUNDED:
            least, most = _call_bounds(results, a, b, int(tape[row, THIRD]), calls)
            if not least <= most:
                return False
        elif code == tapes.WHERE:
            c = int(tape[row, THIRD])
            if_true, if_false = b if results[a, MOST] else c, b if results[a, LEAST] else c
            least = min(results[if_true, LEAST], results[if_false, LEAST])
            most = max(results[if_true, MOST], results[if_false, MOST])
        elif code >= tapes.ABSOLUTE:
            least, most = _unary(code, results[a, LEAST], results[a, MOST])
        else:
            left, right = (results[a, LEAST], results[a, MOST]), (value, value)
            if code != tapes.SCALE:
                right = results[b, LEAST], results[b, MOST]
            least, most = _binary(code, left, right)
            if code == tapes.ANY:
                results[row, MET] = max(results[a, MET], results[b, MET])
            elif code == tapes.EVERY:  # one must hold throughout, for both to hold at once
                results[row, MET] = max(results[a, MET] * right[0], left[0] * results[b, MET])
        results[row, LEAST] = -math.inf if math.isnan(least) else least
        results[row, MOST] = math.inf if math.isnan(most) else most
    return True


@helper
def _binary(code: int, left: Any, right: Any) -> tuple[float, float]:
    if code == tapes.ADD:
        return left[0] + right[0], left[1] + right[1]
    if code == tapes.MINIMUM or code == tapes.EVERY:
        return min(left[0], right[0]), min(left[1], right[1])
    if code == tapes.MAXIMUM or code == tapes.ANY:
        return max(left[0], right[0]), max(left[1], right[1])
    least, most = math.inf, -math.inf
    for corner in range(4):
        product = left[corner % 2] * right[corner // 2]
        product = 0.0 if math.isnan(product) else product
        least, most = min(least, product), max(most, product)
    return least, most


@helper
def _unary(code: int, least: float, most: float) -> tuple[float, float]:
    if code == tapes.ABSOLUTE or code == tapes.SQUARE:
        near, far = max(least, -most, 0.0), max(-least, most)
        return (near, far) if code == tapes.ABSOLUTE else (near * near, far * far)
    if code == tapes.RECIPROCAL:
        return (-math.inf, math.inf) if least <= 0 <= most else (1 / most, 1 / least)
    if code == tapes.SIN:
        return -_highest_sine(-most, -least), _highest_sine(least, most)
    return _increasing(code, least), _increasing(code, most)


@helper
def _highest_sine(least: float, most: float) -> float:
    if not most - least < (math.pi / 2 - least) % (2 * math.pi):
        return 1.0
    return max(math.sin(least), math.sin(most))


@helper
def _increasing(code: int, value: float) -> float:
    if code == tapes.STEP:
        return 1.0 * (value >= 0)
    if code == tapes.SQRT:
        return math.sqrt(max(value, 0.0))
    if code == tapes.EXP:
        return math.exp(value)
    if code == tapes.LOG:
        return math.log(max(value, 0.0))
    if code == tapes.FLOOR:
        return value - value % 1.0
    return math.tanh(value) if code == tapes.TANH else math.atan(value)


@helper
def _call_bounds(results: Any, first: int, size: int, item: int, calls: Any) -> tuple[float, float]:
    corners, answer = scratch(1, 1 + 2 * size), scratch(1, 3)
    corners[0, 0] = 0.0
    for index in range(size):
        least, most = results[first + index, LEAST], results[first + index, MOST]
        if math.isinf(most - least):
            return -math.inf, math.inf
        corners[0, 1 + index], corners[0, 1 + size + index] = least, most
    call_at(calls[0], item, corners, answer, calls[1])
    return (math.nan, math.nan) if answer[0, 0] else (answer[0, 1], answer[0, 2])
