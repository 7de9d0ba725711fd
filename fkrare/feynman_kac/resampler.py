"""The contract of a resampling scheme."""

from abc import ABC, abstractmethod

import attrs
import numpy as np

from fkrare.feynman_kac.particles import Indices
from fkrare.problems.numbers import Floats


@attrs.frozen
class Resampler(ABC):
    """Draws parents in proportion to weights. Subclass it as a frozen attrs class of options."""

    @abstractmethod
    def resample(self, weights: Floats, count: int, rng: np.random.Generator) -> Indices:
        """The indices of `count` parents, for weights of shape (n,) with a positive sum.

        Index i must appear ``count * weights[i] / weights.sum()`` times on average, and so
        never if its weight is zero.
        """
