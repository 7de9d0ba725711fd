"""Values after a time, as a mean of those after some steps of a chain (Jensen 1953).

In continuous time the chain steps at a pace above every rate, and may stay where it is. The number
of its steps is then Poisson. Values are carried backward, as logs. A column's *gains* are what a
path is worth in it at each of the three fates.
"""

import functools
import math

import attrs
import numpy as np

from fkrare.compiled import cached
from fkrare.typing import Floats, Indices
from fkrare_solve.budget import Budget
from fkrare_solve.logs import LOST, log, log_sum
from fkrare_solve.rates import Rates

_LAZINESS = 1.02
"""The pace over the highest rate. With this every state may stay, so the chain has no period."""
_ENTRY, _WIDE_ENTRY, _CALL, _SLICE = 0.8, 40.0, 1e5, 5e7
"""The nominal nanoseconds of an entry for a pair of columns, of one in logs, of a call, and between
two looks for an interrupt."""


@attrs.frozen(eq=False, slots=False)
class Series:
    """Terms that are less likely than the floor are left out, and count as lost.

    If it is `wide`, the arithmetic is in logs.
    """

    rates: Rates
    in_steps: bool
    log_floor: float
    wide: bool

    @functools.cached_property
    def _totals(self) -> Floats:
        starts, _, weights = self.rates.arrays
        return np.asarray(
            np.add.reduceat(np.append(weights, 0.0), starts[:-1]) * (np.diff(starts) > 0)
        )

    @functools.cached_property
    def pace(self) -> float:
        return 1.0 if self.in_steps else _LAZINESS * self._totals.max(initial=0.0) or 1e-300

    def terms(self, duration: float) -> float:
        """About how many that takes."""
        mean = self.pace * duration
        depth = -self.log_floor
        return mean if self.in_steps else mean + math.sqrt(2 * mean * depth) + depth / 3

    def effort(self, terms: float, columns: int) -> float:
        each = self.rates.size * (_WIDE_ENTRY if self.wide else _ENTRY) + 30
        return _CALL + math.ceil(columns / 2) * (terms * each + _CALL / 5)

    def after(
        self, values: Floats, gains: Floats, durations: Floats, rows: int, budget: Budget
    ) -> tuple[Floats, Floats]:
        """The values after the last of some rising durations, and so many rows after the rest."""
        if self.in_steps:
            return self.mixed(
                values, gains, [(int(x), np.zeros(1)) for x in durations], rows, budget
            )
        windows = [_poisson(self.pace * each, self.log_floor) for each in durations.tolist()]
        final, early = self.mixed(values, gains, windows, rows, budget)
        if (values > -math.inf).any() or (self.rates.exits @ gains.T).any():
            lost = log(gains[:, LOST]) + self.log_floor
            return np.logaddexp(final, lost, out=final), np.logaddexp(early, lost, out=early)
        return final, early

    def mixed(
        self,
        values: Floats,
        gains: Floats,
        windows: list[tuple[int, Floats]],
        rows: int,
        budget: Budget,
    ) -> tuple[Floats, Floats]:
        """As `after`, for laws of the number of steps: each its least, and its log chances."""
        starts, ends, weights = self.rates.arrays
        lengths = np.array([len(logs) for _, logs in windows])
        firsts = np.array([first for first, _ in windows])
        spans = np.column_stack([firsts, firsts + lengths, np.cumsum(lengths) - lengths])
        terms = int(spans[:, 1].max())
        columns = values.shape[1]
        budget.require(self.effort(terms, columns))
        stays = np.zeros(len(values)) if self.in_steps else 1 - self._totals / self.pace
        shares = np.concatenate([logs for _, logs in windows])
        scale = 1 / self.pace
        if self.wide:
            weights, stays, scale = log(weights), log(stays), math.log(scale)
        native, zero = (np.asarray, -math.inf) if self.wide else (np.exp, 0.0)
        shares = native(shares)
        chunk = math.ceil(_SLICE / self.effort(1, 2) * (1 + _CALL / self.rates.size))
        final, early = np.empty(values.shape), np.empty((len(windows) - 1, rows, columns))
        for first in range(0, columns, 2):
            pair = [first, min(first + 1, columns - 1)]
            both = np.full((2, len(values) + 1, 2), zero)
            both[0, :-1] = native(values[:, pair])
            sources = self.rates.exits @ gains[pair].T
            given = starts, ends, weights, stays, log(sources) if self.wide else sources, scale
            sums = np.full((len(values), 2), zero), np.full((len(early), rows, 2), zero)
            for term in range(0, terms, chunk):
                last = min(term + chunk, terms)
                budget.spend(self.effort(last - term, 2) - _CALL * (first > 0))
                _sum_terms(*given, both, spans, shares, *sums, term, last, terms, self.wide)
            final[:, pair], early[..., pair] = sums if self.wide else map(log, sums)
        return final, early


def _poisson(mean: float, log_floor: float) -> tuple[int, Floats]:
    """The least of the counts that hold all but the floor, and the logs of their chances."""
    depth = 3 - log_floor
    # By Chernoff's and Bernstein's bounds.
    reach = math.sqrt(2 * mean * depth)
    counts = np.arange(max(math.floor(mean - reach), 0), math.ceil(mean + reach + depth))
    logs = np.append(0.0, np.cumsum(log(mean / counts[1:])))
    logs -= log_sum(logs)
    kept = np.flatnonzero(logs > -depth - math.log(len(logs)))
    return int(counts[kept[0]]), logs[kept]


@cached
def _sum_terms(
    starts: Indices,
    ends: Indices,
    weights: Floats,
    stays: Floats,
    sources: Floats,
    scale: float,
    both: Floats,
    spans: Indices,
    shares: Floats,
    final: Floats,
    early: Floats,
    first_term: int,
    last_term: int,
    terms: int,
    wide: bool,
) -> None:
    """`both` has the values after an even and after an odd number of steps, and a row of zeros."""
    count = len(stays)
    for term in range(first_term, last_term):
        now, following = both[term % 2], both[1 - term % 2]
        for window in range(len(spans)):
            if spans[window, 0] <= term < spans[window, 1]:
                share = shares[spans[window, 2] + term - spans[window, 0]]
                sums, added = (early[window] if window < len(early) else final).ravel(), now.ravel()
                for k in range(len(sums) * wide):
                    sums[k] = np.logaddexp(sums[k], share + added[k])
                for k in range(len(sums) * (not wide)):
                    sums[k] += share * added[k]
        for row in range(count * (wide and term + 1 < terms)):
            for column in range(2):
                total = sources[row, column]
                for k in range(starts[row], starts[row + 1]):
                    total = np.logaddexp(total, weights[k] + now[min(ends[k], count), column])
                following[row, column] = np.logaddexp(total + scale, stays[row] + now[row, column])
        for row in range(count * (not wide and term + 1 < terms)):
            first, second = sources[row, 0], sources[row, 1]
            for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                other = np.uint64(min(ends[k], count))
                first += weights[k] * now[other, 0]
                second += weights[k] * now[other, 1]
            first = first * scale + stays[row] * now[row, 0]
            second = second * scale + stays[row] * now[row, 1]
            # Subnormal numbers are slow on some processors.
            following[row, 0] = first if first > 1e-300 else 0.0
            following[row, 1] = second if second > 1e-300 else 0.0
