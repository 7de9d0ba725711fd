"""Searches in one variable that cope with functions which are infinite outside their domain."""

import math
from collections.abc import Callable

import fkrare as fk

_GOLDEN = (math.sqrt(5) - 1) / 2


def maximise(
    concave: Callable[[float], float], side: int, unit: float = 1.0
) -> tuple[float, float]:
    """Where on one side of 0 a concave function is highest, and its value there.

    It may be -inf at 0 and nearby, as well as far away. `unit` is the scale of its argument.
    """
    # The maximum is first bracketed, by steps of sqrt(2) from unit / 64 to a million units.
    points = [0.0, *(side * unit * 2.0 ** (power / 2) for power in range(-12, 41))]
    values: list[float] = []
    for point in points:
        values.append(_or_lowest(concave(point)))
        # A concave function that has fallen, or has levelled off beyond a unit, rises no more.
        if values[-1] < max(values) or (len(values) > 14 and 0 <= values[-1] - values[-2] < 1e-13):
            break
    best = values.index(max(values))
    low, high = points[max(best - 1, 0)], points[min(best + 1, len(values) - 1)]
    point, value = points[best], values[best]
    # Golden sections, each 0.62 of the last, to 1e-10 of the bracket. SciPy has them, but importing
    # its optimisers would add a quarter to the time of a command on an average.
    for _ in range(48):
        far = high if abs(high - point) > abs(point - low) else low
        trial = point + (1 - _GOLDEN) * (far - point)
        found = _or_lowest(concave(trial))
        if found > value:
            low, high = (point, high) if far == high else (low, point)
            point, value = trial, found
        else:
            low, high = (low, trial) if far == high else (trial, high)
    return point, value


def derivative_at_zero(function: Callable[[float], float], unit: float = 1.0) -> float:
    return float(fk.differentiate(lambda x: function(x))(0.0, scale=unit)[0])


def _or_lowest(value: float) -> float:
    return -math.inf if math.isnan(value) else float(value)
