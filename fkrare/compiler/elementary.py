"""Elementary functions as polynomials, since a call to the C library cannot be vectorised.

Each is a Taylor series on a reduced range, economised as far as double precision allows.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from fkrare.compiler.graph import Kind
from fkrare.compiler.values import Traced, record, select

ONE = 0x3FF << 52
"""The bits of 1.0."""
_SQRT_HALF = 0x3FE6A09E667F3BCD
_TWO_TO_52 = 0x433 << 52
_MANTISSA = (1 << 52) - 1
# The first part of log 2 has so few bits that its product with an exponent is exact.
_LOG2_HEAD = 0.693359375
_LOG2_TAIL = -2.1219444005469058e-4


def bitwise(operation: str, bits: Traced, other: Traced | int) -> Traced:
    return record(operation, Kind.BITS, bits, other)


def as_bits(value: Traced) -> Traced:
    return record("bitcast", Kind.BITS, value)


def as_real(bits: Traced) -> Traced:
    return record("bitcast", Kind.REAL, bits)


def multiply_add(a: Any, b: Any, c: Any) -> Traced:
    return record("llvm.fmuladd", Kind.REAL, a, b, c)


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


def polynomial(x: Traced, coefficients: Sequence[float]) -> Any:
    """The sum of ``coefficients[k] * x**k``, as even and odd halves that can run side by side."""
    square = x * x
    halves = []
    for half in (coefficients[0::2], coefficients[1::2]):
        total: Any = half[-1]
        for coefficient in reversed(half[:-1]):
            total = multiply_add(total, square, coefficient)
        halves.append(total)
    return multiply_add(halves[1], x, halves[0])


def log_of_normal(x: Traced, factor: float = 1.0) -> Traced:
    """`factor` times the logarithm of a number that is positive, finite and not subnormal."""
    shifted = bitwise("add", as_bits(x), ONE - _SQRT_HALF)
    mantissa = as_real(bitwise("add", bitwise("and", shifted, _MANTISSA), _SQRT_HALF))
    exponent = as_real(bitwise("or", bitwise("lshr", shifted, 52), _TWO_TO_52)) - (2.0**52 + 1023)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = polynomial(ratio * ratio, [factor * term for term in _log_series()])
    return multiply_add(exponent, factor * math.log(2), ratio * series)


def log(x: Traced) -> Any:
    tiny = x < 2.0**-1022
    value = log_of_normal(select(tiny, x * 2.0**54, x)) - select(tiny, 54 * math.log(2), 0.0)
    special = select(x == 0.0, -math.inf, select(x > 0.0, math.inf, math.nan))
    return select((x > 0.0) & (x < math.inf), value, special)


def exp(x: Traced) -> Any:
    x = select(x < -750.0, -750.0, select(x > 710.0, 710.0, x))
    exponent = record("llvm.rint", Kind.REAL, x * math.log2(math.e))
    rest = multiply_add(exponent, -_LOG2_TAIL, multiply_add(exponent, -_LOG2_HEAD, x))
    series = polynomial(rest, [1 / math.factorial(k) for k in range(14)])
    # In two factors, so that results that overflow or are subnormal come out right.
    half = record("llvm.floor", Kind.REAL, exponent * 0.5)
    return series * _power_of_two(half) * _power_of_two(exponent - half)


def _power_of_two(exponent: Traced) -> Traced:
    return as_real(bitwise("shl", as_bits(exponent + (2.0**52 + 1023)), 52))


def sine_and_cosine(half_turns: Traced) -> tuple[Traced, Traced]:
    """Both, of pi times a number between -1/2 and 1/2."""
    square = half_turns * half_turns
    sine = half_turns * polynomial(square, _turn_series(1, 8))
    return sine, polynomial(square, _turn_series(0, 9))
