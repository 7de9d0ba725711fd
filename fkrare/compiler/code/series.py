"""The coefficients of elementary functions, since a call to the C library cannot be vectorised.

Each is a Taylor series on a reduced range, economised as far as double precision allows.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial


def _economised(taylor: Sequence[float], reach: float, terms: int) -> list[float]:
    """Chebyshev economisation: a series on [0, reach] in fewer terms, with little more error."""
    coefficients = np.array(taylor)
    while len(coefficients) > terms:
        chebyshev = Chebyshev.basis(len(coefficients) - 1, [0, reach]).convert(kind=Polynomial).coef
        coefficients = (coefficients - chebyshev * coefficients[-1] / chebyshev[-1])[:-1]
    return list(coefficients)


@functools.cache
def log_series() -> list[float]:
    """The series of 2 artanh(s) / s in s**2, for |s| up to 3 - 2 sqrt(2)."""
    return _economised([2 / (2 * k + 1) for k in range(12)], (3 - 2 * math.sqrt(2)) ** 2, 8)


@functools.cache
def turn_series(power: int, terms: int) -> list[float]:
    """The series in v**2 of cos(pi v) for power 0, or of sin(pi v) / v for 1, for |v| <= 1/2."""
    orders = range(power, 26, 2)
    taylor = [(-1) ** (n // 2) * math.pi**n / math.factorial(n) for n in orders]
    return _economised(taylor, 0.25, terms)
