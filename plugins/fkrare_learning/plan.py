"""How the estimate is run."""

import math

import attrs
import numpy as np

import fkrare as fk
from fkrare_learning.kinds import Floats, Indices
from fkrare_learning.window import Window

_MOST_LEVELS = 16
"""The most rows in the result's table of levels. They play no part in the estimate."""
_STARTS_AT_ONCE = 2**20
"""The most numbers in one table of starts, which is then 8 MB."""


@attrs.frozen
class Plan:
    """A replicate has so many `paths`, and the window looks at each every `stride` steps."""

    log_answer: float
    stride: int = attrs.field(converter=int)
    paths: int = attrs.field(converter=int)

    def run(self, twisted: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        total, window = (
            replicates * self.paths,
            Window(self.log_answer - math.log(self.paths), self.stride),
        )
        roots = twisted.start(total, rng)
        roots.log_weights[:] -= math.log(self.paths)
        return window.run(
            twisted,
            roots,
            np.arange(total) // self.paths,
            replicates,
            rng,
            _levels(self.log_answer),
        )


def _levels(log_answer: float) -> Floats:
    """Round values of the learned function, between the answer and 0."""
    gaps = (digit * 10.0**power for power in range(12) for digit in (1, 2, 5))
    gap = next(each for each in gaps if each > 1 and -log_answer < each * _MOST_LEVELS)
    return -gap * np.arange(math.ceil(-log_answer / gap - 0.5) - 1, 0, -1, dtype=float)
