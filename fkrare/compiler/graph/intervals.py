"""Rules of interval arithmetic. An interval is a pair of arrays, plain or traced.

They follow Moore, Kearfott and Cloud, "Introduction to Interval Analysis", chapters 2 and 5,
without outward rounding. The interval of a flag is whether it surely holds, and whether it may.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fkrare.typing import Array, Numeric

Interval = tuple[Any, Any]
"""The lower and the upper end. Each is a number, a flag or an array, plain or traced."""
Function = Callable[..., Array]
Rule = Callable[..., Interval]
"""From an operation's function and its operands' intervals, to its own."""

_GAMMA_LOWEST = 1.4616321449683623
"""Where the gamma function is least on the positive numbers."""


def hull(values: Iterable[Numeric]) -> Interval:
    """The smallest interval that holds all the values."""
    items = list(values)
    return functools.reduce(np.minimum, items), functools.reduce(np.maximum, items)


def unless(unknown: Array, interval: Interval) -> Interval:
    """The interval, or the whole line where `unknown` holds."""
    return np.where(unknown, -math.inf, interval[0]), np.where(unknown, math.inf, interval[1])


def increasing(function: Function, *operands: Interval) -> Interval:
    lows, highs = zip(*operands, strict=True)
    return function(*lows), function(*highs)


def decreasing(function: Function, x: Interval) -> Interval:
    return function(x[1]), function(x[0])


def within(low: float, high: float = math.inf, rule: Rule = increasing) -> Rule:
    """The rule, over the part of an interval that is in the function's domain."""
    return lambda function, x: rule(function, (np.clip(x[0], low, high), np.clip(x[1], low, high)))


def falling_in_second(function: Function, x: Interval, y: Interval) -> Interval:
    return function(x[0], y[1]), function(x[1], y[0])


def falling_in_first(function: Function, x: Interval, y: Interval) -> Interval:
    return function(x[1], y[0]), function(x[0], y[1])


def even(function: Function, *operands: Interval) -> Interval:
    """For a function that grows with the size of each operand."""
    sizes = [(np.maximum(np.maximum(a, -b), 0.0), np.maximum(-a, b)) for a, b in operands]
    return increasing(function, *sizes)


def corners(function: Function, x: Interval, y: Interval) -> Interval:
    """For a function that is monotone in each operand while the other is held."""
    return hull(function(a, b) for a in x for b in y)


def product(function: Function, x: Interval, y: Interval) -> Interval:
    # A square is never negative, which the corners of two separate intervals would not show.
    if x is y:
        return even(np.square, x)
    # An infinite end stands for large numbers, whose product with 0 is 0.
    return corners(lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b), x, y)


def quick_product(function: Function, x: Interval, y: Interval) -> Interval:
    """As `product` in a quarter of the operations, but 0 times infinity may be lost or give NaN."""
    if x is y:
        return even(np.square, x)
    for (factor, same), (low, high) in ((x, y), (y, x)):
        if factor is same and isinstance(factor, float):
            return (factor * low, factor * high) if factor > 0 else (factor * high, factor * low)
    ends = [a * b for a in x for b in y]
    return (
        functools.reduce(lambda a, b: np.where(a < b, a, b), ends),
        functools.reduce(lambda a, b: np.where(a > b, a, b), ends),
    )


def quotient(function: Function, x: Interval, y: Interval) -> Interval:
    return unless(_holds_zero(y), product(function, x, (np.divide(1, y[1]), np.divide(1, y[0]))))


def power(function: Function, x: Interval, y: Interval) -> Interval:
    """The extremes of x**y are at the corners, or at the base that is nearest to 0."""
    whole = (y[0] == y[1]) & (np.floor(y[0]) == y[0])
    nearest = np.clip(0.0, x[0], x[1])
    bases = [np.where(whole, base, np.maximum(base, 0.0)) for base in (*x, nearest)]
    found = hull(function(base, exponent) for base in bases for exponent in y)
    # With negative bases there is no bound across the pole of a negative whole power, nor if the
    # exponent ranges over a whole number, at which the power is real and may have either sign.
    some_whole = np.floor(y[1]) >= y[0]
    return unless((x[0] < 0) & np.where(whole, (y[0] < 0) & (x[1] >= 0), some_whole), found)


def remainder(function: Function, x: Interval, y: Interval) -> Interval:
    """For fmod, which is x - n * y with n = trunc(x / y), and is smaller than y in size."""
    fewest, most = map(np.trunc, quotient(np.divide, x, y))
    low, high = falling_in_second(np.subtract, x, product(np.multiply, (fewest, most), y))
    # The slack is a few units of round-off in x. If n is fixed and the ends stay that far from a
    # jump, the interval of x - n * y is used, and otherwise only the bound on the size.
    size = np.maximum(abs(y[0]), abs(y[1]))
    slack = 1e-15 * np.maximum(abs(x[0]), abs(x[1]))
    smooth = (
        (fewest == most)
        & (low - slack > -size)
        & (high + slack < size)
        & (low * high >= slack * size)
    )
    low, high = np.where(smooth, low - slack, -size), np.where(smooth, high + slack, size)
    # Within one period of a fixed divisor, the remainder has wrapped round only if it has fallen.
    first, last = function(x[0], y[0]), function(x[1], y[0])
    rising = (y[0] == y[1]) & (x[1] - x[0] < size) & (first <= last)
    return np.where(rising, first, low), np.where(rising, last, high)


def signed(function: Function, x: Interval, y: Interval) -> Interval:
    """For copysign: the size of x times the sign of y, which may be either if y holds 0."""
    return product(np.multiply, even(np.absolute, x), (-1 + 2 * (y[0] > 0), 1 - 2 * (y[1] < 0)))


def wave(crest: float) -> Rule:
    """For the sine or the cosine, which is 1 at `crest`."""

    def rule(function: Function, x: Interval) -> Interval:
        low, high = hull(map(function, x))
        trough, top = (_passes(x, place, 2 * math.pi) for place in (crest + math.pi, crest))
        return np.where(trough, -1.0, low), np.where(top, 1.0, high)

    return rule


def tangent(function: Function, x: Interval) -> Interval:
    return unless(_passes(x, math.pi / 2, math.pi), increasing(function, x))


def angle(function: Function, y: Interval, x: Interval) -> Interval:
    """For arctan2, which jumps from pi to -pi across the negative x axis."""
    on_cut = _holds_zero(y) & (x[0] <= 0)
    low, high = corners(function, y, x)
    return np.where(on_cut, -math.pi, low), np.where(on_cut, math.pi, high)


def gamma(function: Function, x: Interval) -> Interval:
    """For the gamma function or its logarithm. Between two poles it turns where psi is 0."""
    from scipy.special import psi  # slow to import

    turns = (x[0] <= 0) & (_passes(x, 0.0, 1.0) | (psi(x[0]) * psi(x[1]) <= 0))
    return unless(turns, hull(map(function, (*x, np.clip(_GAMMA_LOWEST, x[0], x[1])))))


def digamma(function: Function, x: Interval) -> Interval:
    """It increases between its poles, which are at 0 and the negative whole numbers."""
    return unless((x[0] <= 0) & _passes(x, 0.0, 1.0), increasing(function, x))


def equal(function: Function, x: Interval, y: Interval) -> Interval:
    """Surely equal if both are the same point, and possibly so if they overlap."""
    return (x[0] >= y[1]) & (x[1] <= y[0]), (x[0] <= y[1]) & (x[1] >= y[0])


def unequal(function: Function, x: Interval, y: Interval) -> Interval:
    return decreasing(np.logical_not, equal(function, x, y))


def either(function: Function, x: Interval, y: Interval) -> Interval:
    """For the exclusive or."""
    values = [function(a, b) for a in x for b in y]
    return functools.reduce(np.logical_and, values), functools.reduce(np.logical_or, values)


def bits(function: Function, x: Interval, y: Interval) -> Interval:
    """For bitwise operations, which are bounded only where both operands are points."""
    return unless((x[0] != x[1]) | (y[0] != y[1]), increasing(function, x, y))


def choice(function: Function, condition: Interval, x: Interval, y: Interval) -> Interval:
    """For `where`: the hull of the sides that the condition may choose."""
    lows, highs = ([function(each, x[end], y[end]) for each in condition] for end in (0, 1))
    return np.minimum(*lows), np.maximum(*highs)


def matrix_product(function: Function, x: Interval, y: Interval) -> Interval:
    """By midpoints and radii (Rump 1999)."""
    # With x = a +- r and y = b +- s, the product is within |a| s + r (|b| + s) of a b.
    (a, r), (b, s) = (((low + high) / 2, (high - low) / 2) for low, high in (x, y))
    middle = function(a, b)
    radius = function(abs(a), s) + function(r, abs(b) + s)
    return middle - radius, middle + radius


def lookup(function: Function, table: Interval, index: Interval) -> Interval:
    """For `take`: the hull of the entries that the index may reach."""
    places = np.arange(np.size(table[0]))
    first, last = (np.expand_dims(np.clip(np.trunc(end), 0, places[-1]), -1) for end in index)
    inside = (first <= places) & (places <= last)
    lows, highs = np.where(inside, table[0], math.inf), np.where(inside, table[1], -math.inf)
    return np.min(lows, axis=-1), np.max(highs, axis=-1)


def _holds_zero(x: Interval) -> Array:
    holds: Array = (x[0] <= 0) & (x[1] >= 0)
    return holds


def _passes(x: Interval, place: float, period: float) -> Array:
    """Whether the interval holds place + k * period for some whole k."""
    passes: Array = np.floor((x[1] - place) / period) >= np.ceil((x[0] - place) / period)
    return passes
