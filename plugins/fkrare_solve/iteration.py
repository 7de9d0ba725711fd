"""Gauss-Seidel passes with bounds on what is left (Quatmann and Katoen 2018).

After any passes, a state's total is what it has gathered, plus its chance of not having ended times
a mean of the totals. Those lie between the least and the greatest ratio of the gathered to the
ended.
"""

import math

import numpy as np

from fkrare.compiled import cached
from fkrare.typing import Floats, Indices
from fkrare_solve.budget import Budget
from fkrare_solve.logs import UNDERFLOW, log
from fkrare_solve.rates import Rates

_FIRST_PASSES, _GROWTH = 8, 1.25
"""The passes before the first look at the bounds, and the factor on them at each later one."""
_TOLERANCE = 1e-8
_ENTRY, _SLICE = 1.2, 5e7
"""The nominal nanoseconds of an entry for a pair of columns, and between looks for an interrupt."""


class Iteration:
    """The columns are as for `Elimination.solved`, and the rest is as for `totals`.

    Attributes
    ----------
    passes, needed : float
        Those that are done, and about how many there must be in all.
    """

    def __init__(
        self, rates: Rates, log_columns: Floats, watched: tuple[Indices, Floats], against: list[int]
    ) -> None:
        self._rates = rates
        self._watched = watched
        self._against = against
        pairs = (len(against) + 3) // 2
        # The first pair has the chances of not having ended, and of having ended.
        self._sources = np.zeros((pairs, len(rates), 2))
        for number, column in enumerate(log_columns.T, 1):
            self._sources[number // 2, :, number % 2] = np.exp(column)
        self._values = np.zeros((pairs, len(rates) + 1, 2))
        self._values[0, :-1, 0] = 1
        self.passes = 0
        self.needed = math.inf
        self._excess = math.inf
        self.pass_effort = _ENTRY * pairs * rates.size

    def run(self, budget: Budget, effort: float) -> bool:
        """Go on for about that effort at most, and say whether the bounds are close."""
        most = self.passes + effort / self.pass_effort
        while self._excess > 0:
            earlier, excess = self.passes, self._excess
            goal = max(int(_GROWTH * earlier), earlier + _FIRST_PASSES)
            if goal > most:
                return False
            while count := min(goal - self.passes, math.ceil(_SLICE / self.pass_effort)):
                budget.spend(count * self.pass_effort)
                for sources, values in zip(self._sources, self._values, strict=True):
                    _relax(
                        *self._rates.arrays,
                        self._rates.leaving,
                        sources,
                        values,
                        self.passes,
                        count,
                    )
                self.passes += count
            self._excess, left = self._measured(), self._log_left
            self.needed = math.inf
            if self._excess < excess < math.inf:
                self.needed = goal + self._excess * (goal - earlier) / (excess - self._excess)
            if left < UNDERFLOW and self._excess > 0:
                return False
        return True

    @property
    def _log_left(self) -> float:
        return float(log(self._values[0, :, 0].max()))

    def bounds(self, number: int, rows: Indices | slice = slice(-1)) -> tuple[Floats, Floats]:
        """On the totals of one column of sources."""
        left, ended = self._values[0, :-1].T
        gathered = self._values[1 + number // 2, :, number % 2]
        with np.errstate(all="ignore"):
            ratios = gathered[:-1] / ended
        least, most = (0.0, math.inf) if not ended.all() else (ratios.min(), ratios.max())
        left = self._values[0, rows, 0]
        gathered = gathered[rows]
        return gathered + left * least, gathered + left * min(most, 1e300)

    def _measured(self) -> float:
        """The log of the widest gap over what is allowed."""
        rows, weights = self._watched
        lows, highs = np.transpose(
            [np.array(self.bounds(k, rows)) @ weights for k in range(len(self._against))]
        )
        gaps = (highs - lows)[highs > lows] / (lows[self._against] + 1e-300)[highs > lows]
        return float(log(gaps.max(initial=0.0) / _TOLERANCE))


@cached
def _relax(
    starts: Indices,
    ends: Indices,
    weights: Floats,
    leaving: Floats,
    sources: Floats,
    values: Floats,
    done: int,
    passes: int,
) -> None:
    """They go down and up in turn, since the target is met late and the usual states early."""
    count = len(leaving)
    for number in range(done, done + passes):
        for place in range(count):
            row = place if number % 2 else count - 1 - place
            first, second = 0.0, 0.0
            values[row, 0] = values[row, 1] = 0.0  # which leaves out a move to itself
            for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                other = np.uint64(min(ends[k], count))
                first += weights[k] * values[other, 0]
                second += weights[k] * values[other, 1]
            scale = 1 / leaving[row] if leaving[row] else 0.0
            first, second = sources[row, 0] + first * scale, sources[row, 1] + second * scale
            values[row, 0] = first if first > 1e-300 else 0.0
            values[row, 1] = second if second > 1e-300 else 0.0
