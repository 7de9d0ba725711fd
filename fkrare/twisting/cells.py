"""A continuous draw cut into cells, whose probabilities can be changed one by one.

A cell is chosen first, and then a value within it by inversion of the distribution function.
Probabilities are measured from the nearer tail, so that one of 1e-20 keeps its digits at either
end.
"""

from collections.abc import Callable, Sequence

import attrs
import numpy as np

from fkrare.compiler.graph.quantiles import UNDER_ONE
from fkrare.compiler.graph.traced import apply, where
from fkrare.typing import Array, Numeric

_SERIES = 1e-5
"""Below this, two terms of a series are more precise than 1 - exp(-z) or log(1 - p)."""


@attrs.frozen
class Standard:
    """A law in its standard units z, of which a draw is ``origin + unit * z``.

    Attributes
    ----------
    placed : function
        It takes the law's parameters, and gives the origin and the unit.
    tails : function
        It takes z, and gives the probabilities of a smaller and of a larger draw.
    quantile : function
        It takes a tail's probability and a flag for whether that is the upper tail, and gives z.
    ends : pair of floats
        The probability outside them is 0, or near the smallest that a double can hold.
    """

    placed: Callable[..., tuple[Numeric, Numeric]]
    tails: Callable[[Numeric], tuple[Numeric, Numeric]]
    quantile: Callable[[Array, Array], Array]
    ends: tuple[float, float]

    def cells(self, cuts: Sequence[Numeric]) -> tuple[tuple[Numeric, ...], ...]:
        """Three tuples, with an item for each of the cells that the increasing `cuts` make.

        They have its probability, whether it is in the upper tail, and the probability of the rest
        of that tail.
        """
        below, above = zip((0.0, 1.0), *map(self.tails, cuts), (1.0, 0.0), strict=True)
        rows = []
        for k in range(len(cuts) + 1):
            upper = below[k] > above[k + 1]
            chance = where(upper, above[k] - above[k + 1], below[k + 1] - below[k])
            rows.append((chance, upper, where(upper, above[k + 1], below[k])))
        return tuple(zip(*rows, strict=True))


def _normal_tails(z: Numeric) -> tuple[Numeric, Numeric]:
    small = apply("ndtr", -np.abs(z))
    return where(z < 0, small, 1 - small), where(z < 0, 1 - small, small)


def _exponential_tails(z: Numeric) -> tuple[Numeric, Numeric]:
    return where(z < _SERIES, z * (1 - z / 2), 1 - np.exp(-z)), np.exp(-z)


def _exponential_quantile(chance: Array, upper: Array) -> Array:
    small = np.logical_not(upper) & (chance < _SERIES)
    return where(small, chance * (1 + chance / 2), -np.log(where(upper, chance, 1 - chance)))


STANDARDS = {
    "uniform": Standard(
        placed=lambda low, high: (low, high - low),
        tails=lambda z: (z, 1 - z),
        quantile=lambda p, upper: np.minimum(where(upper, 1 - p, p), UNDER_ONE),
        ends=(0.0, 1.0),
    ),
    "normal": Standard(
        placed=lambda mean, deviation: (mean, deviation),
        tails=_normal_tails,
        quantile=lambda p, upper: where(upper, -1.0, 1.0) * apply("ndtri", p),
        # The tails beyond have about 1e-300, as does the exponential's beyond 700.
        ends=(-37.0, 37.0),
    ),
    "exponential": Standard(
        placed=lambda mean: (0.0, mean),
        tails=_exponential_tails,
        quantile=_exponential_quantile,
        ends=(0.0, 700.0),
    ),
}
