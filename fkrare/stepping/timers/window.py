"""The stretch of time that one step looks at."""

import functools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from fkrare.compiler.graph.traced import real, where
from fkrare.stepping.jumps import stops
from fkrare.stepping.position import Position, timer_clocks_of
from fkrare.stepping.taping.clocks import epochs_of
from fkrare.stepping.timers.copies import Copies
from fkrare.typing import Array, Numeric

_TIE, _AT_STOP = 1e-9, 1e-11
"""Ages and times are long sums. A fixed duration ends with another if it has the first share of
itself left, and at a stop if it is within the second share of that time."""


@attrs.frozen(eq=False)
class Window:
    """It ends by the next `stop`, and by the first end of a fixed duration.

    Attributes
    ----------
    due : list of flags
        For each timer, whether it is the fixed one that fires at the window's end.
    """

    length: Array
    until: Array
    stop: Numeric
    due: Sequence[Array]

    @classmethod
    def of(cls, here: Position, timers: Sequence[Copies], longest: Numeric = math.inf) -> "Window":
        fixed = [each.until_due for each in timers if not each.is_random]
        length = functools.reduce(np.minimum, fixed, longest)
        stop = stops.next_stop(here)
        for edge in epochs_of(here.problem).tolist() if timer_clocks_of(here) else ():
            stop = where(here.time < edge, np.minimum(stop, edge), stop)
        if stops.has_moving_sets(here.problem):
            stop = stops.first_change(
                here, stops.look_ahead(here, stop, 1 / (length + 0 * here.time))
            )
        is_cut = here.time + length > stop * (1 + _AT_STOP)
        length = where(is_cut, stop - here.time, length)
        until = where(is_cut, stop, np.minimum(here.time + length, stop))
        ends = [
            False if each.is_random else ends_by(each.until_due, each.timer.after.mean, length)
            for each in timers
        ]
        flags = np.stack([real(each) + 0 * here.time for each in ends])
        return cls(length, until, stop, list((flags > 0) & (np.cumsum(flags) == 1)))

    def shortened(self, here: Position, share: Array) -> "Window":
        """To that share of its length, if that is under 1."""
        is_cut = share < 1
        length = where(is_cut, share * self.length, self.length)
        until = where(is_cut, np.minimum(here.time + length, self.until), self.until)
        return Window(length, until, self.stop, [x & np.logical_not(is_cut) for x in self.due])


def ends_by(left: Array, duration: float, wait: Numeric) -> Array:
    """Whether a fixed duration with so much `left` does."""
    ends: Array = (left <= wait + _TIE * duration) & (left < math.inf)
    return ends
