"""Searches in one variable that cope with functions which are infinite outside their domain."""

import math
from collections.abc import Callable

import fkrare as fk

_LEVEL = 1e-13
"""A smaller rise is round-off."""


def maximise(
    concave: Callable[[float], float], side: int, unit: float = 1.0
) -> tuple[float, float]:
    """Where on one side of 0 a concave function is highest, and its value there.

    It may be -inf at 0 and nearby, as well as far away. `unit` is the scale of its argument.
    """
    from scipy.optimize import minimize_scalar  # slow to import

    # The maximum is first bracketed, by steps of sqrt(2) from unit / 64 to a million units.
    points = [0.0, *(side * unit * 2.0 ** (power / 2) for power in range(-12, 41))]
    values: list[float] = []
    for point in points:
        values.append(_or_lowest(concave(point)))
        # A concave function that has fallen, or has levelled off beyond a unit, rises no more.
        if values[-1] < max(values) or (len(values) > 14 and 0 <= values[-1] - values[-2] < _LEVEL):
            break
    best = values.index(max(values))
    if values[-1] >= values[best] - _LEVEL:
        return points[best], values[best]

    def loss(point: float) -> float:
        return -_or_lowest(concave(point)) if side * point >= 0 else math.inf

    # Golden sections only compare values, so they cope with infinite ones.
    bracket = points[best - 1] if best else -points[1], points[best], points[len(values) - 1]
    found = minimize_scalar(loss, bracket, method="golden", tol=1e-10, options={"maxiter": 60})
    return float(found.x), -float(found.fun)


def derivative_at_zero(function: Callable[[float], float], unit: float = 1.0) -> float:
    return float(fk.differentiate(lambda x: function(x))(0.0, scale=unit)[0])


def _or_lowest(value: float) -> float:
    return -math.inf if math.isnan(value) else float(value)
