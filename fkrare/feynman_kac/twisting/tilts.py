"""Exponential tilts: a law's density times exp(tilt * value), normalised, is of the same family.

Where log h is linear in a draw, the tilt by its derivative is exactly Doob's transform.
"""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from fkrare.compiler.graph.traced import where
from fkrare.problems.numbers import Array, Numeric

_LARGEST_SHIFT = 8.0
"""The most that a normal's mean is moved, in standard deviations."""
_LONGEST, _SHORTEST = 20.0, 1e-4
"""The largest and the smallest factor on a gamma's scale. The factor is 1 / (1 - tilt * scale), so
a larger tilt would soon leave no law at all."""
_LARGEST_TILT = 20.0
"""The largest tilt of a count, either way. It multiplies a Poisson mean by about 5e8."""


@attrs.frozen
class Family:
    """An exponential family. Each function takes the law's parameters last.

    Attributes
    ----------
    mean, variance : function
        Those of the plain law.
    limited : function
        It takes a tilt and the most that the mean may rise by, and gives the nearest safe tilt.
    tilted : function
        It takes a tilt, and gives the new parameters.
    cumulant : function
        It takes a tilt, and gives the log of the mean of ``exp(tilt * value)``.
    mixture_tilts : function
        It gives tilts that between them cover both tails, for when the right one is not known.
    is_count : bool
        Whether its values are whole numbers.
    """

    mean: Callable[..., Array]
    variance: Callable[..., Array]
    limited: Callable[..., Array]
    tilted: Callable[..., tuple[Array, ...]]
    cumulant: Callable[..., Array]
    mixture_tilts: Callable[..., Sequence[Array]]
    is_count: bool = False

    def log_ratio(self, value: Array, tilt: Numeric, *parameters: Array) -> Array:
        """The log of the tilted density over the plain one."""
        return tilt * value - self.cumulant(tilt, *parameters)


def _per(amount: Numeric, scale: Numeric) -> Array:
    """The quotient, or 0 for a law with no spread, which cannot be tilted."""
    return where(scale > 0, amount / scale, 0.0)


def _gamma(shape_of: Callable[..., Numeric]) -> Family:
    """The family of gamma laws with this shape. The scale is the last parameter."""

    def limited(tilt: Array, rise: Array, *p: Array) -> Array:
        longest = np.minimum(1 + _per(rise, shape_of(*p) * p[-1]), _LONGEST)
        return _per(np.clip(tilt * p[-1], 1 - 1 / _SHORTEST, 1 - 1 / longest), p[-1])

    return Family(
        mean=lambda *p: shape_of(*p) * p[-1],
        variance=lambda *p: shape_of(*p) * p[-1] * p[-1],
        limited=limited,
        tilted=lambda tilt, *p: (*p[:-1], p[-1] / (1 - tilt * p[-1])),
        cumulant=lambda tilt, *p: -shape_of(*p) * np.log(1 - tilt * p[-1]),
        mixture_tilts=lambda *p: [
            # Each of these multiplies the scale by exp(log).
            _per(1 - math.exp(-log), p[-1])
            for log in (-8, -5, -3.5, -2.3, -1.2, 0.8, 1.7, 2.8)
        ],
    )


def _for_counts(tilt: Array, rise: Array, mean: Array) -> Array:
    """Limit a count's tilt, which multiplies a Poisson mean by exp(tilt)."""
    return np.clip(tilt, -_LARGEST_TILT, np.minimum(np.log(1 + _per(rise, mean)), _LARGEST_TILT))


def _count_tilts(variance: Array) -> list[Array]:
    """A count that is nearly always 0 needs large tilts, and a wide one small tilts."""
    return [step / np.sqrt(1 + variance) for step in (-6, -4, -2, 1.5, 3, 4.5, 6, 10)]


FAMILIES = {
    "normal": Family(
        mean=lambda mean, deviation: mean,
        variance=lambda mean, deviation: deviation * deviation,
        limited=lambda tilt, rise, mean, deviation: np.clip(
            tilt, *(side * _per(_LARGEST_SHIFT, deviation) for side in (-1, 1))
        ),
        tilted=lambda tilt, mean, deviation: (mean + tilt * (deviation * deviation), deviation),
        cumulant=lambda tilt, mean, deviation: tilt * (mean + tilt * (deviation * deviation / 2)),
        mixture_tilts=lambda mean, deviation: [
            _per(1.5 * k, deviation) for k in (-4, -3, -2, -1, 1, 2, 3, 4)
        ],
    ),
    "exponential": _gamma(lambda scale: 1.0),
    "gamma": _gamma(lambda shape, scale: shape),
    "poisson": Family(
        mean=lambda mean: mean,
        variance=lambda mean: mean,
        limited=_for_counts,
        tilted=lambda tilt, mean: (mean * np.exp(tilt),),
        cumulant=lambda tilt, mean: mean * (np.exp(tilt) - 1),
        mixture_tilts=_count_tilts,
        is_count=True,
    ),
    "binomial": Family(
        mean=lambda n, p: n * p,
        variance=lambda n, p: n * p * (1 - p),
        limited=lambda tilt, rise, n, p: _for_counts(tilt, rise, n * p * (1 - p)),
        tilted=lambda tilt, n, p: (n, p * np.exp(tilt) / (p * np.exp(tilt) + (1 - p))),
        cumulant=lambda tilt, n, p: n * np.log(p * np.exp(tilt) + (1 - p)),
        mixture_tilts=lambda n, p: _count_tilts(n * p * (1 - p)),
        is_count=True,
    ),
}
