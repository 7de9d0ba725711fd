"""A chain's normal draws, as a mixture of two tilts: along the twist, and into the target.

The second is the *leap*. Where a chain forgets quickly, the event is one long step from states that
all have about the same h. The gradient of h is then too small to lead there, however well h is
known.
"""

import math
from collections.abc import Mapping

import attrs
import numpy as np

from fkrare.compiler.graph.nodes import Node
from fkrare.compiler.graph.traced import where
from fkrare.problems.numbers import Array, Numeric

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_LARGEST_ODDS = 4.0
"""The most that the log-odds of a leap can be. The tilt along the twist so keeps about 2% of the
steps, which covers a leap that is misjudged."""
_SMALLEST_ODDS = -60.0
"""The log-odds that stand for no leap. They are finite, so that the mixture's weight is too."""
_NEAR = 1.0
"""In standard deviations. From nearer than this, plain noise finds the target."""


@attrs.define
class Leap:
    """The mixture, for one step.

    Attributes
    ----------
    tilts : mapping
        The leap's tilt of each draw.
    log_odds, taken : traced
        The log-odds of the leap, and whether this step takes it.
    log_ratios : list of two
        The log of each component's density over the plain one, for the draws so far. The tilt
        along the twist is first, and the leap second.
    """

    tilts: Mapping[Node, Array]
    log_odds: Array
    taken: Array
    log_ratios: list[Numeric] = attrs.Factory(lambda: [0.0, 0.0])

    @classmethod
    def of(
        cls,
        gap: Array,
        toward: Mapping[Node, Array],
        variance: Numeric,
        following: Array,
        uniform: Array,
    ) -> "Leap":
        """Each component is taken in proportion to its part of h.

        Parameters
        ----------
        gap : traced
            The distance from the score at the step's mean to the target.
        toward : mapping
            The derivative of minus the gap in each draw.
        variance : traced
            The gap's variance, if it is linear in the draws.
        following : traced
            The log of the mean of h after the step, according to the twist.
        uniform : traced
            The variate that chooses the component.
        """
        possible = (variance > 0) & (gap > 0)
        squared = where(possible, gap * gap / variance, 0.0)
        possible = possible & (squared > _NEAR**2)
        # The normal tail beyond z is about density(z) / sqrt(z^2 + 2), by Mills's ratio.
        log_tail = -squared / 2 - np.log(squared + 2) / 2 - _LOG_ROOT_TWO_PI
        odds = np.clip(log_tail - following, _SMALLEST_ODDS, _LARGEST_ODDS)
        odds = where(possible & (odds == odds), odds, _SMALLEST_ODDS)
        # A tilt of gap / variance would put the mean on the target's edge. The draws that enter
        # have their mean about 1 / z standard deviations beyond it.
        factor = where(possible, gap / variance * (1 + 1 / (squared + 1)), 0.0)
        tilts = {node: where(possible, factor * each, 0.0) for node, each in toward.items()}
        return cls(tilts, odds, uniform * (1 + np.exp(-odds)) < 1)

    @property
    def log_weight(self) -> Numeric:
        """The log of the plain density over the mixture's, whichever component was taken."""
        following, leaping = self.log_ratios[0], self.log_ratios[1] + self.log_odds
        mixture = np.maximum(following, leaping) + np.log(1 + np.exp(-abs(following - leaping)))
        log_weight: Numeric = np.log(1 + np.exp(self.log_odds)) - mixture
        return log_weight
