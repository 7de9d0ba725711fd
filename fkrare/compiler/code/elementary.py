"""Elementary functions as polynomials, since a call to the C library cannot be vectorised.

Each is a Taylor series on a reduced range, economised as far as double precision allows.
"""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

if TYPE_CHECKING:
    from fkrare.compiler.code.vectors import Vector

ONE = 0x3FF << 52
"""The bits of 1.0."""
_SQRT_HALF = 0x3FE6A09E667F3BCD
_TWO_TO_52 = 0x433 << 52
_MANTISSA = (1 << 52) - 1
# The first part of log 2 has so few bits that its product with an exponent is exact.
_LOG2_HEAD = 0.693359375
_LOG2_TAIL = -2.1219444005469058e-4


def _economised(taylor: Sequence[float], reach: float, terms: int) -> list[float]:
    """A series on [0, reach] in fewer terms, by subtracting multiples of Chebyshev polynomials."""
    coefficients = np.array(taylor)
    while len(coefficients) > terms:
        chebyshev = Chebyshev.basis(len(coefficients) - 1, [0, reach]).convert(kind=Polynomial).coef
        coefficients = (coefficients - chebyshev * coefficients[-1] / chebyshev[-1])[:-1]
    return list(coefficients)


@functools.cache
def _log_series() -> list[float]:
    """Of 2 artanh(s) / s in the square of s, for the s that a reduced mantissa gives."""
    return _economised([2 / (2 * k + 1) for k in range(12)], (3 - 2 * math.sqrt(2)) ** 2, 8)


@functools.cache
def _turn_series(power: int, terms: int) -> list[float]:
    """Of cos(pi v) for power 0, and of sin(pi v) / v for power 1, in the square of v."""
    orders = range(power, 26, 2)
    taylor = [(-1) ** (n // 2) * math.pi**n / math.factorial(n) for n in orders]
    return _economised(taylor, 0.25, terms)


def polynomial(x: "Vector", coefficients: Sequence[float]) -> "Vector":
    """The sum of ``coefficients[k] * x**k``, as even and odd halves that can run side by side."""
    square = x * x
    halves = []
    for half in (coefficients[0::2], coefficients[1::2]):
        total: Any = half[-1]
        for coefficient in reversed(half[:-1]):
            total = square.intrinsic("fmuladd", total, coefficient)
        halves.append(total)
    return x.intrinsic("fmuladd", halves[1], halves[0])


def log_of_normal(x: "Vector", factor: float = 1.0) -> "Vector":
    """`factor` times the logarithm of a number that is positive, finite and not subnormal."""
    shifted = x.as_bits() + (ONE - _SQRT_HALF)
    mantissa = ((shifted & _MANTISSA) + _SQRT_HALF).as_real()
    exponent = ((shifted >> 52) | _TWO_TO_52).as_real() - (2.0**52 + 1023)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = polynomial(ratio * ratio, [factor * term for term in _log_series()])
    return exponent.intrinsic("fmuladd", factor * math.log(2), ratio * series)


def log(x: "Vector") -> "Vector":
    tiny = x < 2.0**-1022
    value = log_of_normal(tiny.where(x * 2.0**54, x)) - tiny.where(54 * math.log(2), 0.0)
    special = (x == 0.0).where(-math.inf, (x > 0.0).where(math.inf, math.nan))
    return ((x > 0.0) & (x < math.inf)).where(value, special)


def exp(x: "Vector") -> "Vector":
    x = (x < -750.0).where(-750.0, (x > 710.0).where(710.0, x))
    exponent = (x * math.log2(math.e)).intrinsic("rint")
    rest = exponent.intrinsic("fmuladd", -_LOG2_HEAD, x)
    rest = exponent.intrinsic("fmuladd", -_LOG2_TAIL, rest)
    series = polynomial(rest, [1 / math.factorial(k) for k in range(14)])
    # In two factors, so that results that overflow or are subnormal come out right.
    half = (exponent * 0.5).intrinsic("floor")
    return series * _power_of_two(half) * _power_of_two(exponent - half)


def _power_of_two(exponent: "Vector") -> "Vector":
    return ((exponent + (2.0**52 + 1023)).as_bits() << 52).as_real()


def sine_and_cosine(half_turns: "Vector") -> tuple["Vector", "Vector"]:
    """Both, of pi times a number between -1/2 and 1/2."""
    square = half_turns * half_turns
    sine = half_turns * polynomial(square, _turn_series(1, 8))
    return sine, polynomial(square, _turn_series(0, 9))
