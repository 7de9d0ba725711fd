"""Exponential tilts: a draw's density times exp(slope * value), which is of the same family."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.graph.traced import where

_LARGEST_SHIFT = 8.0
"""Of a normal, in standard deviations."""
_LONGEST, _SHORTEST = 20.0, 1e-4
"""How a gamma's scale may be multiplied. Beyond a pole at infinity, there would be no law."""
_LARGEST_SLOPE = 20.0
"""For a count."""


@attrs.frozen
class Family:
    """Each function takes the law's parameters last.

    Attributes
    ----------
    limited : function
        From a slope, and the most that the mean may rise by, the nearest slope that is safe.
    tilted : function
        From a slope, the new parameters.
    cumulant : function
        From a slope, the log of the mean of ``exp(slope * value)``.
    ladder : function
        Slopes that between them cover both tails, for when the right one is not known.
    """

    mean: Callable[..., Any]
    variance: Callable[..., Any]
    limited: Callable[..., Any]
    tilted: Callable[..., tuple[Any, ...]]
    cumulant: Callable[..., Any]
    ladder: Callable[..., Sequence[Any]]

    def log_ratio(self, value: Any, slope: Any, *parameters: Any) -> Any:
        """Of the tilted density to the plain one."""
        return slope * value - self.cumulant(slope, *parameters)


def _per(amount: Any, scale: Any) -> Any:
    return where(scale > 0, amount / scale, 0.0)


def _gamma(shape_of: Callable[..., Any]) -> Family:
    """The scale is the last parameter."""

    def limited(slope: Any, rise: Any, *p: Any) -> Any:
        longest = np.minimum(1 + _per(rise, shape_of(*p) * p[-1]), _LONGEST)
        return _per(np.clip(slope * p[-1], 1 - 1 / _SHORTEST, 1 - 1 / longest), p[-1])

    return Family(
        mean=lambda *p: shape_of(*p) * p[-1],
        variance=lambda *p: shape_of(*p) * p[-1] * p[-1],
        limited=limited,
        tilted=lambda s, *p: (*p[:-1], p[-1] / (1 - s * p[-1])),
        cumulant=lambda s, *p: -shape_of(*p) * np.log(1 - s * p[-1]),
        ladder=lambda *p: [
            _per(1 - math.exp(-log), p[-1]) for log in (-8, -5, -3.5, -2.3, -1.2, 0.8, 1.7, 2.8)
        ],
    )


def _for_counts(slope: Any, rise: Any, mean: Any) -> Any:
    return np.clip(slope, -_LARGEST_SLOPE, np.minimum(np.log(1 + _per(rise, mean)), _LARGEST_SLOPE))


def _count_ladder(variance: Any) -> list[Any]:
    """A count that is nearly always 0 needs large slopes, and a wide one small slopes."""
    return [step / np.sqrt(1 + variance) for step in (-6, -4, -2, 1.5, 3, 4.5, 6, 10)]


FAMILIES = {
    "normal": Family(
        mean=lambda mean, spread: mean,
        variance=lambda mean, spread: spread * spread,
        limited=lambda s, rise, mean, spread: np.clip(
            s, *(side * _per(_LARGEST_SHIFT, spread) for side in (-1, 1))
        ),
        tilted=lambda s, mean, spread: (mean + s * (spread * spread), spread),
        cumulant=lambda s, mean, spread: s * (mean + s * (spread * spread / 2)),
        ladder=lambda mean, spread: [_per(1.5 * k, spread) for k in (-4, -3, -2, -1, 1, 2, 3, 4)],
    ),
    "exponential": _gamma(lambda scale: 1.0),
    "gamma": _gamma(lambda shape, scale: shape),
    "poisson": Family(
        mean=lambda mean: mean,
        variance=lambda mean: mean,
        limited=_for_counts,
        tilted=lambda s, mean: (mean * np.exp(s),),
        cumulant=lambda s, mean: mean * (np.exp(s) - 1),
        ladder=_count_ladder,
    ),
    "binomial": Family(
        mean=lambda n, p: n * p,
        variance=lambda n, p: n * p * (1 - p),
        limited=lambda s, rise, n, p: _for_counts(s, rise, n * p * (1 - p)),
        tilted=lambda s, n, p: (n, p * np.exp(s) / (p * np.exp(s) + (1 - p))),
        cumulant=lambda s, n, p: n * np.log(p * np.exp(s) + (1 - p)),
        ladder=lambda n, p: _count_ladder(n * p * (1 - p)),
    ),
}
