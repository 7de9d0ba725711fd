"""A chain's normal draws, as a mixture of two tilts: up the twist, and straight into the target.

Where a chain forgets quickly, the event is one long step from states whose h is much alike. The
slope of h is then too faint to lead there, however well h is known.
"""

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from fkrare.compiler.graph.nodes import Node
from fkrare.compiler.graph.traced import where

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_LARGEST_ODDS = 4.0
"""Nats. The way up the twist keeps this much, as it also covers a leap that is misjudged."""
_SMALLEST_ODDS = -60.0
_NEAR = 1.0
"""Deviations. From nearer than this, plain noise finds the target."""


@attrs.define
class Leap:
    """`log_ratios` has the log of each tilt's density over the plain one, for the draws so far."""

    slopes: Mapping[Node, Any]
    log_odds: Any
    taken: Any
    log_ratios: list[Any] = attrs.Factory(lambda: [0.0, 0.0])

    @classmethod
    def of(
        cls, gap: Any, toward: Mapping[Node, Any], spread: Any, climbing: Any, uniform: Any
    ) -> "Leap":
        """Each tilt is taken in proportion to its part of h.

        Parameters
        ----------
        gap : traced
            From the step's mean to the target.
        toward : mapping
            How fast each draw closes the gap.
        spread : traced
            The gap's variance.
        climbing : traced
            The log of what the step is worth if it follows the twist.
        """
        possible = (spread > 0) & (gap > 0)
        squared = where(possible, gap * gap / spread, 0.0)
        possible = possible & (squared > _NEAR**2)
        # Mills's ratio gives the normal tail.
        log_tail = -squared / 2 - np.log(squared + 2) / 2 - _LOG_ROOT_TWO_PI
        odds = np.clip(log_tail - climbing, _SMALLEST_ODDS, _LARGEST_ODDS)
        odds = where(possible & (odds == odds), odds, _SMALLEST_ODDS)
        # The mean of the draws that enter is a little beyond the edge.
        factor = where(possible, gap / spread * (1 + 1 / (squared + 1)), 0.0)
        slopes = {node: where(possible, factor * each, 0.0) for node, each in toward.items()}
        return cls(slopes, odds, uniform * (1 + np.exp(-odds)) < 1)

    @property
    def log_weight(self) -> Any:
        """Of the plain density over the mixture's."""
        climbing, leaping = self.log_ratios[0], self.log_ratios[1] + self.log_odds
        mixture = np.maximum(climbing, leaping) + np.log(1 + np.exp(-abs(climbing - leaping)))
        return np.log(1 + np.exp(self.log_odds)) - mixture
