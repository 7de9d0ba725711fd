"""The contract of a resampling scheme."""

from abc import ABC, abstractmethod

import attrs
import numpy as np

from fkrare.errors import OptionError
from fkrare.typing import Floats, Indices


@attrs.frozen
class Resampler(ABC):
    """Draws parents in proportion to weights. Subclass it as a frozen attrs class of options."""

    @abstractmethod
    def resample(self, weights: Floats, count: int, rng: np.random.Generator) -> Indices:
        """Draw parents in proportion to their weights.

        Index i must appear `count * weights[i] / weights.sum()` times on average, and so never if
        its weight is zero.

        Parameters
        ----------
        weights : array of shape (n,)
            Weights with a positive sum, which need not be 1.
        count : int
            How many parents to draw.
        rng : numpy.random.Generator
            The source of all the randomness.

        Returns
        -------
        array of int, shape (count,)
            The indices of the parents.
        """

    def offspring(self, weights: Floats, count: int, rng: np.random.Generator) -> Indices:
        """Resample each row of `weights` by itself, and count how often each entry is drawn.

        Override it to treat all rows at once, which is faster for many replicates.

        Parameters
        ----------
        weights : array of shape (replicates, n)
            A row of weights for each replicate, padded with zeros.
        count : int
            How many parents to draw in each row.
        rng : numpy.random.Generator
            The source of all the randomness.

        Returns
        -------
        array of int, shape (replicates, n)
            The number of offspring of each entry. Each row adds up to `count`.
        """
        counts = np.empty(weights.shape, dtype=np.intp)
        for row, row_weights in zip(counts, weights, strict=True):
            parents = np.asarray(self.resample(row_weights, count, rng))
            if parents.shape != (count,) or not 0 <= parents.min() <= parents.max() < len(row):
                raise OptionError(f"{self} must return {count} indices into the weights.")
            row[:] = np.bincount(parents, minlength=len(row))
        return counts
