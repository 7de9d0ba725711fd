"""Elementary functions as polynomials, since a call to the C library cannot be vectorised.

Each is a Taylor series on a reduced range, cut where its remainder is below double precision.
"""

import math
from collections.abc import Sequence
from typing import Any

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


def log_of_normal(x: Traced) -> Traced:
    """The logarithm of a number that is positive, finite and not subnormal."""
    shifted = bitwise("add", as_bits(x), ONE - _SQRT_HALF)
    mantissa = as_real(bitwise("add", bitwise("and", shifted, _MANTISSA), _SQRT_HALF))
    exponent = as_real(bitwise("or", bitwise("lshr", shifted, 52), _TWO_TO_52)) - (2.0**52 + 1023)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(10)])
    return multiply_add(exponent, math.log(2), ratio * series)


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


def sine_and_cosine(angle: Traced) -> tuple[Traced, Traced]:
    """Both, for an angle of at most a quarter turn either way."""
    square = angle * angle
    sine = polynomial(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)])
    cosine = polynomial(square, [(-1) ** k / math.factorial(2 * k) for k in range(11)])
    return angle * sine, cosine
