"""The moves among the listed states."""

import functools
import math

import attrs
import numpy as np
from scipy import sparse

from fkrare.compiled import cached
from fkrare.typing import Array, Flags, Floats, Indices
from fkrare_solve.logs import FAIL, HIT, LOST

_ENDINGS = np.array([HIT, FAIL, LOST], np.int8)


@attrs.frozen(eq=False, slots=False)
class Rates:
    """A sparse matrix of rates, or of a chain's probabilities, in compressed rows.

    The first columns are the states that have rows. A path ends at any later one, as `fates` says.
    The last three of those are no states, and only stand for the three fates.
    """

    starts: Indices
    ends: Indices
    weights: Floats
    fates: Array

    @classmethod
    def of(cls, starts: Indices, ends: Indices, weights: Floats, fates: Array) -> "Rates":
        return cls(starts.astype(np.int64, copy=False), ends, weights, np.append(fates, _ENDINGS))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def size(self) -> int:
        """About the numbers that one pass over it reads."""
        return len(self.ends) + 2 * len(self)

    @property
    def arrays(self) -> tuple[Indices, Indices, Floats]:
        return self.starts, self.ends, self.weights

    @functools.cached_property
    def _sums(self) -> Floats:
        return _summed(*self.arrays, self.fates)

    @property
    def exits(self) -> Floats:
        """For each row, the total of the moves to each fate."""
        return self._sums[:, :-1]

    @property
    def leaving(self) -> Floats:
        """For each row, the total of the moves to all other states."""
        return self._sums[:, -1]

    def matrix(self, columns: int = 0) -> sparse.csr_array:
        """With at least so many columns."""
        shape = len(self), max(columns, len(self.fates))
        return sparse.csr_array((self.weights, self.ends, self.starts), shape)

    def ending(self, states: Flags, fate: int) -> "Rates":
        """The same, but a path ends with that fate when it moves to one of those states."""
        if not states.any():
            return self
        ends = np.arange(len(self.fates), dtype=np.int32)
        ends[np.flatnonzero(states)] = len(self.fates) - len(_ENDINGS) + fate
        return attrs.evolve(self, ends=ends[self.ends])

    def extended(self, values: Array, at_fates: Array) -> Array:
        """Values of the rows, followed by those of the other states, which go by their fates."""
        return np.concatenate([values, at_fates[self.fates[len(self) :]]])

    def pulled(self, log_values: Floats) -> Floats:
        """For each row, the log of the weighted sum of the values of the rows that it moves to."""
        return _pulled(*self.arrays, np.ascontiguousarray(log_values))

    def leading_to(self, rows: Flags) -> Flags:
        """The rows from which a path can get to one of these."""
        return _leading_to(self.starts, self.ends, rows.copy())


@cached
def _summed(starts: Indices, ends: Indices, weights: Floats, fates: Array) -> Floats:
    count = len(starts) - 1
    sums = np.zeros((count, 4))
    for row in range(count):
        for k in range(starts[row], starts[row + 1]):
            if ends[k] >= count:
                sums[row, fates[ends[k]]] += weights[k]
            if ends[k] != row:
                sums[row, 3] += weights[k]
    return sums


@cached
def _pulled(starts: Indices, ends: Indices, weights: Floats, log_values: Floats) -> Floats:
    found = np.full(len(log_values), -math.inf)
    for row in range(len(found)):
        for k in range(starts[row], starts[row + 1]):
            if ends[k] < len(found) and ends[k] != row and log_values[ends[k]] > -math.inf:
                found[row] = np.logaddexp(found[row], math.log(weights[k]) + log_values[ends[k]])
    return found


@cached
def _leading_to(starts: Indices, ends: Indices, found: Flags) -> Flags:
    """States are numbered about as they were met, so a few passes in each direction are enough."""
    count = len(found)
    is_growing = True
    while is_growing:
        is_growing = False
        for place in range(-count, count):
            row = place if place >= 0 else -1 - place
            k = starts[row]
            while not found[row] and k < starts[row + 1]:
                if ends[k] < count and found[ends[k]]:
                    found[row] = is_growing = True
                k += 1
    return found
