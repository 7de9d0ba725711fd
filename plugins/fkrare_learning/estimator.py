"""How the estimate is run."""

import math

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Floats
from fkrare_learning.window import Window

_MOST_LEVELS = 16
"""The most rows in the result's table of levels. They play no part in the estimate."""


@attrs.frozen
class Estimator:
    """A replicate is the mean of so many `paths`, each of which goes through a `Window` alone."""

    log_answer: float
    stride: int
    paths: int = attrs.field(converter=int)

    def run(self, twisted: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        total = replicates * self.paths
        shift = math.log(self.paths)
        roots = twisted.start(total, rng)
        levels = _levels(self.log_answer)
        each = Window(self.log_answer, self.stride).run(
            twisted, roots, np.arange(total), total, rng, levels
        )
        assert each.hits is not None
        assert each.peak_populations is not None
        owners = each.hits.replicate // self.paths
        log_weights = each.hits.log_weights - shift
        each.hits.particles.log_weights[:] = log_weights
        hits = fk.Population(each.hits.particles, owners, log_weights)
        stages = tuple(attrs.evolve(x, log_total=x.log_total - shift) for x in each.stages)
        peaks = each.peak_populations.reshape(replicates, self.paths).sum(axis=1)
        return fk.Batch(hits.log_totals(replicates), stages, hits, peaks)


def _levels(log_answer: float) -> Floats:
    """Round values of the learned function, between the answer and 0."""
    gap = 2.0 ** math.ceil(math.log2(max(-log_answer / _MOST_LEVELS, 2)))
    return -gap * np.arange(math.ceil(-log_answer / gap - 0.5) - 1, 0, -1, dtype=float)
