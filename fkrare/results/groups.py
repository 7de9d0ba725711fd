"""All the replicates of a run in constant memory, as the sums of consecutive groups."""

import math

import attrs
import numpy as np

from fkrare.results.arrays import BY_VALUE
from fkrare.typing import Floats

_MAX_GROUPS = 512
"""Enough points for a plot. Sizes are powers of 2, so that any two sets of groups line up."""


@attrs.frozen
class Groups:
    """`log_sums[k]` is of the replicates from `k * size` on. The last group may be short."""

    size: int
    replicates: int
    log_sums: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)

    @classmethod
    def of(cls, log_estimates: Floats, first: int) -> "Groups":
        """Of the replicates numbered from `first`. Earlier ones count as zeros."""
        replicates = first + len(log_estimates)
        size = 2 ** max(math.ceil(math.log2(replicates / _MAX_GROUPS)), 0)
        nonzero = np.flatnonzero(log_estimates > -math.inf)
        log_sums = np.full(-(-replicates // size), -math.inf)
        np.logaddexp.at(log_sums, (first + nonzero) // size, log_estimates[nonzero])
        return cls(size, replicates, log_sums)

    def __add__(self, later: "Groups") -> "Groups":
        log_sums = later.log_sums.copy()
        own = self.coarsened(later.size).log_sums
        log_sums[: len(own)] = np.logaddexp(log_sums[: len(own)], own)
        return Groups(later.size, later.replicates, log_sums)

    def followed_by(self, other: "Groups") -> "Groups":
        """The full groups of two runs, end to end."""
        size = max(self.size, other.size)
        sums = np.concatenate([x.coarsened(size).log_means + math.log(size) for x in (self, other)])
        joined = Groups(size, size * len(sums), sums)
        return joined.coarsened(2 * size) if len(sums) > _MAX_GROUPS else joined

    def coarsened(self, size: int) -> "Groups":
        starts = np.arange(0, len(self.log_sums), size // self.size)
        return Groups(size, self.replicates, np.logaddexp.reduceat(self.log_sums, starts))

    @property
    def log_means(self) -> Floats:
        """Independent estimates of the probability, one from each full group."""
        return self.log_sums[: self.replicates // self.size] - math.log(self.size)
