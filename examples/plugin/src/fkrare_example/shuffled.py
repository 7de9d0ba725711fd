import attrs
import numpy as np

import fkrare as fk


@attrs.frozen
class Shuffled(fk.Resampler):
    """Systematic resampling in a random order, so that the particles' own order has no effect."""

    def resample(self, weights, count, rng):
        order = rng.permutation(np.flatnonzero(weights))
        edges = np.cumsum(weights[order])
        points = (rng.random() + np.arange(count)) / count * edges[-1]
        return order[np.searchsorted(edges[:-1], points)]
