"""The times at which a coefficient of a process in continuous time is read.

Its value at a single instant has no effect on the process. So it is never read at the horizon,
where a table may have ended, nor at time 0 if it is infinite there, as a hazard may be.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np

from fkrare.errors import ProblemError
from fkrare.typing import Floats, Numeric

LAST_GAP = 2.0**-40
"""The share of the horizon that is left out. Arithmetic on `t` cannot round across so much."""
_EARLIEST, _LATER = 1e-100, 1e-90
"""The first time that is read, whose square and cube are still floats, and one to compare with."""
_STEEPEST = 0.95
"""The integral of t^-a over the time before `_EARLIEST` is below 1e-5 for a up to this."""
_STAND_IN = 1e-3
"""As a share of the horizon, a time that is early but at which a coefficient has a usual size."""


@attrs.frozen
class Instants:
    """`last` is read in place of any later time, and `first`, if there is one, in place of 0."""

    first: float | None
    last: float

    @classmethod
    def of(cls, size_at: Callable[[float], Floats], horizon: float | None) -> "Instants":
        """For a coefficient whose size, which must have a finite integral, is `size_at(t)`."""
        end = math.inf if horizon is None else horizon
        first, earliest, later = (_finite(size_at, time) for time in (0.0, _EARLIEST, _LATER))
        if first is not None or earliest is None or later is None:
            return cls(None, end * (1 - LAST_GAP))
        integrable = (earliest <= later * (_LATER / _EARLIEST) ** _STEEPEST).all()
        stand_in = _STAND_IN * (end if 0 < end < math.inf else 1.0)
        return cls(stand_in if integrable else None, end * (1 - LAST_GAP))

    def __call__(self, time: Numeric) -> Numeric:
        """The time to read in place of this one, which may be traced."""
        if self.first is not None:
            time = np.where(time > 0, np.maximum(time, _EARLIEST), self.first)
        return np.minimum(time, self.last) if self.last < math.inf else time


def _finite(size_at: Callable[[float], Floats], time: float) -> Floats | None:
    try:
        size = size_at(time)
    except ProblemError:
        return None
    return size if np.isfinite(size).all() else None
