"""Elementary functions as polynomials, since a call to the C library cannot be vectorised.

Each is a Taylor series on a reduced range, economised as far as double precision allows.
"""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

if TYPE_CHECKING:
    from fkrare.compiler.code.vectors import Vector

ONE = 0x3FF << 52
"""The bits of 1.0."""
_SQRT_HALF = 0x3FE6A09E667F3BCD
"""The bits of sqrt(1/2)."""
_TWO_TO_52 = 0x433 << 52
"""The bits of 2**52. The low bits of 2**52 + n are the integer n, which converts either way."""
_MANTISSA = (1 << 52) - 1
# Cody and Waite's split of log 2: the head has so few bits that a multiple of it is exact.
_LOG2_HEAD = 0.693359375
_LOG2_TAIL = -2.1219444005469058e-4


def _economised(taylor: Sequence[float], reach: float, terms: int) -> list[float]:
    """Chebyshev economisation: a series on [0, reach] in fewer terms, with little more error."""
    coefficients = np.array(taylor)
    while len(coefficients) > terms:
        chebyshev = Chebyshev.basis(len(coefficients) - 1, [0, reach]).convert(kind=Polynomial).coef
        coefficients = (coefficients - chebyshev * coefficients[-1] / chebyshev[-1])[:-1]
    return list(coefficients)


@functools.cache
def _log_series() -> list[float]:
    """The series of 2 artanh(s) / s in s**2, for |s| up to 3 - 2 sqrt(2)."""
    return _economised([2 / (2 * k + 1) for k in range(12)], (3 - 2 * math.sqrt(2)) ** 2, 8)


@functools.cache
def _turn_series(power: int, terms: int) -> list[float]:
    """The series in v**2 of cos(pi v) for power 0, or of sin(pi v) / v for 1, for |v| <= 1/2."""
    orders = range(power, 26, 2)
    taylor = [(-1) ** (n // 2) * math.pi**n / math.factorial(n) for n in orders]
    return _economised(taylor, 0.25, terms)


def polynomial(x: "Vector", coefficients: Sequence[float]) -> "Vector":
    """The sum of ``coefficients[k] * x**k``, by Horner's rule on the even and odd terms at once."""
    square = x * x
    halves = []
    for half in (coefficients[0::2], coefficients[1::2]):
        total: Vector | float = half[-1]
        for coefficient in reversed(half[:-1]):
            total = square.intrinsic("fmuladd", total, coefficient)
        halves.append(total)
    return x.intrinsic("fmuladd", halves[1], halves[0])


def log_of_normal(x: "Vector", factor: float = 1.0) -> "Vector":
    """`factor` times the logarithm of a number that is positive, finite and not subnormal."""
    # Write x = m * 2**e with m in [sqrt(1/2), sqrt(2)). The shift carries into the exponent's bits
    # just when the usual mantissa is at least sqrt(2), and 1023 is the exponent's bias.
    shifted = x.as_bits() + (ONE - _SQRT_HALF)
    mantissa = ((shifted & _MANTISSA) + _SQRT_HALF).as_real()
    exponent = ((shifted >> 52) | _TWO_TO_52).as_real() - (2.0**52 + 1023)
    # log m = 2 artanh(s) for s = (m - 1) / (m + 1).
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = polynomial(ratio * ratio, [factor * term for term in _log_series()])
    return exponent.intrinsic("fmuladd", factor * math.log(2), ratio * series)


def log(x: "Vector") -> "Vector":
    # A subnormal number is first scaled by 2**54, which makes it normal.
    tiny = x < 2.0**-1022
    value = log_of_normal(tiny.where(x * 2.0**54, x)) - tiny.where(54 * math.log(2), 0.0)
    special = (x == 0.0).where(-math.inf, (x > 0.0).where(math.inf, math.nan))
    return ((x > 0.0) & (x < math.inf)).where(value, special)


def exp(x: "Vector") -> "Vector":
    """By exp(x) = 2**n * exp(r), with n the integer that leaves |r| <= log(2) / 2."""
    # Beyond these limits the result is 0 or infinity in any case.
    x = (x < -750.0).where(-750.0, (x > 710.0).where(710.0, x))
    exponent = (x * math.log2(math.e)).intrinsic("rint")
    rest = exponent.intrinsic("fmuladd", -_LOG2_HEAD, x)
    rest = exponent.intrinsic("fmuladd", -_LOG2_TAIL, rest)
    # The first term left out, r**14 / 14!, is below 5e-18.
    series = polynomial(rest, [1 / math.factorial(k) for k in range(14)])
    # In two factors, so that results that overflow or are subnormal come out right.
    half = (exponent * 0.5).intrinsic("floor")
    return series * _power_of_two(half) * _power_of_two(exponent - half)


def _power_of_two(exponent: "Vector") -> "Vector":
    return ((exponent + (2.0**52 + 1023)).as_bits() << 52).as_real()


def sine_and_cosine(half_turns: "Vector") -> tuple["Vector", "Vector"]:
    """The sine and the cosine of pi times a number between -1/2 and 1/2."""
    square = half_turns * half_turns
    sine = half_turns * polynomial(square, _turn_series(1, 8))
    return sine, polynomial(square, _turn_series(0, 9))
