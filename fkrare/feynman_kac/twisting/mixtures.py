"""A chain's tilted draws, as a mixture of the tilt along the twist and some others.

The gradient of log h at a step's mean need not hold as far as the step goes. A tilt that goes by it
alone can then shut out the values that matter, and no run of a practical size would show that.

Normal draws have one other tilt, the *leap* into the target. Where a chain forgets quickly, the
event is one long step from states that all have about the same h. The gradient of h is then too
small to lead there, however well h is known. The mixture for other draws is in `defence`.
"""

import itertools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from fkrare.compiler.graph.traced import where
from fkrare.feynman_kac.endings import Truth
from fkrare.feynman_kac.twisting.previews import ByDraw
from fkrare.problems.numbers import Array, Numeric

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_LARGEST_ODDS = 4.0
"""The most that another tilt's log-odds can be. The tilt along the twist so keeps a percent or two
of the steps, which covers another that is misjudged."""
_SMALLEST_ODDS = -60.0
"""The log-odds that stand for never. They are finite, so that the mixture's weight is too."""
_NEAR = 1.0
"""In standard deviations. From nearer than this, plain noise finds the target."""


@attrs.frozen
class Aim:
    """The way to the target, as seen from a step's mean.

    Attributes
    ----------
    gap : traced
        The distance from the score to the target.
    toward : mapping
        The derivative of minus the gap in each draw.
    variance : traced
        The gap's variance, if it is linear in the draws.
    counts : traced
        Whether to be in the target after this step is the event.
    """

    gap: Array
    toward: ByDraw
    variance: Numeric
    counts: Truth

    @property
    def is_open(self) -> Array:
        """Whether the mean is short of the target, and the draws can move it."""
        return (self.gap > 0) & (self.variance > 0)


@attrs.define
class Mixture:
    """The mixture, for one step.

    Attributes
    ----------
    tilts, log_odds : sequences
        The other tilts, and the log-odds of each against the tilt along the twist.
    uniform : traced
        The variate that chooses among them.
    log_ratios : list
        The log of each component's density over the plain one, for the draws so far. The tilt
        along the twist is first.
    """

    tilts: Sequence[ByDraw]
    log_odds: Sequence[Array]
    uniform: Array
    log_ratios: list[Numeric] = attrs.Factory(
        lambda self: [0.0] * (1 + len(self.tilts)), takes_self=True
    )

    def chosen(self, tilts: Sequence[Numeric]) -> Numeric:
        """Of one draw's tilts, in the order of `log_ratios`, the one that this step takes."""
        edges = list(itertools.accumulate(map(np.exp, self.log_odds)))
        mark, found = self.uniform * (1 + edges[-1]), tilts[0]
        for edge, tilt in reversed(list(zip(edges, tilts[1:], strict=True))):
            found = where(mark < edge, tilt, found)
        return found

    @property
    def log_weight(self) -> Numeric:
        """The log of the plain density over the mixture's, whichever component was taken."""
        first, *others = self.log_ratios
        logs = np.stack([first, *(a + b for a, b in zip(others, self.log_odds, strict=True))])
        mixture = np.max(logs) + np.log(np.sum(np.exp(logs - np.max(logs))))
        log_weight: Numeric = np.log(1 + sum(map(np.exp, self.log_odds))) - mixture
        return log_weight


def with_leap(aim: Aim, following: Array, uniform: Array) -> Mixture:
    """The mixture for normal draws. Each component is taken in proportion to its part of h.

    `following` is the log of the mean of h after the step, according to the twist.
    """
    gap, variance = aim.gap, aim.variance
    squared = where(aim.is_open, gap * gap / variance, 0.0)
    possible = squared > _NEAR**2
    # The normal tail beyond z is about density(z) / sqrt(z^2 + 2), by Mills's ratio.
    log_tail = -squared / 2 - np.log(squared + 2) / 2 - _LOG_ROOT_TWO_PI
    # A tilt of gap / variance would put the mean on the target's edge. The draws that enter
    # have their mean about 1 / z standard deviations beyond it.
    factor = where(possible, gap / variance * (1 + 1 / (squared + 1)), 0.0)
    tilts = {node: where(possible, factor * each, 0.0) for node, each in aim.toward.items()}
    return Mixture([tilts], [bounded_odds(log_tail - following, possible)], uniform)


def bounded_odds(log_odds: Array, possible: Array) -> Array:
    """Log-odds within their limits. Those that are NaN or not `possible` stand for never."""
    log_odds = np.clip(log_odds, _SMALLEST_ODDS, _LARGEST_ODDS)
    return where(possible & (log_odds == log_odds), log_odds, _SMALLEST_ODDS)
