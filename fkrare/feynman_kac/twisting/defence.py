"""A defensive mixture (Hesterberg 1995) for a chain's tilted draws, unless all are normal.

A small count moves by much of its mean, and a fit says nothing of the gradient between two whole
numbers. So beside the tilt by that gradient there are half of it, none, some pushes toward the
target, and a leap into it. Each is taken as often as the first would neglect the values near its
mean. Where log h is linear none is ever taken, so the mixture adds no variance there.
"""

import math
from collections.abc import Callable

import numpy as np

from fkrare.compiler.graph.nodes import Node
from fkrare.compiler.graph.traced import where
from fkrare.feynman_kac.twisting.foresight import HOPELESS
from fkrare.feynman_kac.twisting.mixtures import Aim, Mixture, bounded_odds
from fkrare.feynman_kac.twisting.previews import ByDraw, Laws
from fkrare.feynman_kac.twisting.tilts import Family
from fkrare.problems.numbers import Array, Numeric

_PUSHES = 1.5, 3.0, 5.0
"""In standard deviations toward the target. Each of these tilts covers the way to the next."""
_COVERED = 1.0
"""Nats. A value needs no other tilt if the first gives it at most this much too high a weight."""
_OCTAVES, _BISECTIONS = (-20.0, 4.0), 12
"""The leap's tilt is sought between these powers of 2 times a normal law's, to within 0.4%. A count
that is nearly always 0 needs a far smaller one, and a count near its bound a larger one."""


def defensive(
    laws: Laws,
    first: ByDraw,
    aim: Aim | None,
    preview: Callable[[list[ByDraw]], Array],
    uniform: Array,
) -> Mixture:
    """The mixture around the `first` tilts. `preview` gives log h for k shifts of the means.

    A tilt's weight times h, at its own mean, estimates the part of the mean of h that lies there.
    The first tilt neglects that place if its own weight there is much larger than the largest part.
    """
    tilts: list[ByDraw] = [{n: share * x for n, x in first.items()} for share in (1, 0.5, 0)]
    tilts += [_push(laws, aim, length) for length in _PUSHES] if aim else []
    shifts = [_whole(laws, laws.shifts(each)) for each in tilts]
    values = list(preview(shifts))
    parts = [x - laws.log_ratio(*pair) for x, *pair in zip(values, shifts, tilts, strict=True)]
    if aim:
        leap, edge, log_chance = _leap(laws, aim)
        tilts, shifts, values = [*tilts, leap], [*shifts, edge], [*values, 0.0]
        parts.append(where(aim.counts & aim.is_open, log_chance, HOPELESS))
    own = np.stack(parts)
    own = where(own > HOPELESS, own, HOPELESS)  # a NaN too
    by_first = np.stack([x - laws.log_ratio(y, first) for x, y in zip(values, shifts, strict=True)])
    neglected = 1 - np.exp(np.minimum(np.max(own) + _COVERED - by_first[1:], 0.0))
    possible = (neglected > 0) & (own[1:] > HOPELESS)
    log_odds = bounded_odds(own[1:] - own[0] + np.log(neglected), possible)
    return Mixture(tilts[1:], list(log_odds), uniform)


def _whole(laws: Laws, shifts: ByDraw) -> ByDraw:
    """These shifts, but to a whole number for a single count. No fit has seen its fractions."""

    def shift(node: Node, family: Family, *given: Array) -> Array:
        if not family.is_count or node.size is not None:
            return shifts[node]
        mean = family.mean(*given)
        rounded: Array = np.floor(mean + shifts[node] + 0.5) - mean
        return rounded

    return laws.each(shift)


def _push(laws: Laws, aim: Aim, length: float) -> ByDraw:
    """Tilts that move the score by about so many standard deviations."""
    multiple = where(aim.variance > 0, length / np.sqrt(aim.variance), 0.0)

    def tilt(node: Node, family: Family, *given: Array) -> Array:
        linear = where(multiple > 0, multiple * aim.toward[node], 0.0)
        return family.limited(linear, np.maximum(linear, 0.0) * family.variance(*given), *given)

    return laws.each(tilt)


def _leap(laws: Laws, aim: Aim) -> tuple[ByDraw, ByDraw, Numeric]:
    """The tilts that put the score's mean on the target's edge, and the draws' shifts to there.

    The third is the log of the chance to enter: Chernoff's bound, with Bahadur and Rao's factor.
    """
    normal = where(aim.is_open, aim.gap / aim.variance, 0.0)

    def tried(octaves: Numeric) -> tuple[ByDraw, ByDraw, Numeric]:
        multiple = normal * np.exp(math.log(2) * octaves)
        tilts = laws.each(
            lambda n, f, *p: f.limited(where(normal > 0, multiple * aim.toward[n], 0), math.inf, *p)
        )
        shifts = laws.shifts(tilts)
        return tilts, shifts, laws.total(lambda n, *_: aim.toward[n] * shifts[n])

    high: Numeric = _OCTAVES[1]
    for number in range(1, _BISECTIONS + 1):
        middle = high - (_OCTAVES[1] - _OCTAVES[0]) / 2**number
        high = where(tried(middle)[2] >= aim.gap, middle, high)
    tilts, shifts, covered = tried(high)
    # A tilt that is at its limit falls short of the edge, but some of its draws still get there.
    edge = {node: each * (aim.gap / covered) for node, each in shifts.items()}
    squared = laws.total(lambda n, f, *p: tilts[n] ** 2 * f.variance(*f.tilted(tilts[n], *p)))
    return tilts, edge, -laws.log_ratio(edge, tilts) - np.log(1 + np.sqrt(2 * math.pi * squared))
