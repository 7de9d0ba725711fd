"""Plain simulation."""

import attrs
import numpy as np

import fkrare as fk


@attrs.frozen
class MonteCarlo(fk.Algorithm):
    """Independent paths, one to a replicate. For events that are not very rare.

    It needs no importance function. A probability p takes about 1 / (p rel_error^2) paths.
    """

    def run(self, kernel: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        without_levels = fk.FeynmanKac(kernel)
        return without_levels.run(_keep, particles=1, replicates=replicates, rng=rng)


def _keep(stage: int, survivors: fk.Population, rng: np.random.Generator) -> fk.Population:
    return survivors
