"""A test of whether the importance is all that matters in a state.

If it is, paths from any two states at one level rise alike. If it is not, as when a queue upstream
is left out of it, a few replicates may carry much of the answer, and a short run may miss them.
"""

import math

import attrs
import numpy as np
from numpy.typing import NDArray


@attrs.define
class Evenness:
    """Kruskal and Wallis's (1952) statistic, summed over levels, and its degrees of freedom."""

    statistic: float = 0.0
    freedom: int = 0

    def add(self, parents: NDArray[np.intp], rises: NDArray[np.float64]) -> None:
        """Add n paths from one level: the index of each one's start, and its rise, both (n,)."""
        _, which, ties = np.unique(np.nan_to_num(rises), return_inverse=True, return_counts=True)
        # These are midranks less their mean. Dividing by their own squares corrects for ties.
        ranks = (np.cumsum(ties) - ties / 2)[which] - len(rises) / 2
        if ranks.any():
            sums, counts = np.bincount(parents, ranks), np.bincount(parents)
            between = np.square(sums[counts > 0]) @ (1 / counts[counts > 0])
            self.statistic += float((len(rises) - 1) * between / (ranks @ ranks))
            self.freedom += int(np.count_nonzero(counts)) - 1

    @property
    def excess(self) -> float:
        """The statistic as a standard normal, by Wilson and Hilferty's (1931) cube root."""
        if not self.freedom:
            return 0.0
        variance = 2 / (9 * self.freedom)
        return (math.cbrt(self.statistic / self.freedom) - 1 + variance) / math.sqrt(variance)
