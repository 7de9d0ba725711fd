"""The default algorithm, which stands for another."""

import attrs
import numpy as np

import fkrare as fk
from fkrare_splitting import pilot
from fkrare_splitting.fixed_effort import FixedEffort
from fkrare_splitting.monte_carlo import MonteCarlo


@attrs.frozen
class Auto(fk.Algorithm):
    """Fixed effort on a pilot's levels, or Monte Carlo where there are none to be had."""

    def resolve(self, kernel: fk.Kernel, rng: np.random.Generator) -> fk.Algorithm:
        if not kernel.problem.has_importance:
            return MonteCarlo()
        plan = pilot.choose_levels(kernel, pilot.DEFAULT_SURVIVAL, rng)
        return FixedEffort().following(plan) if plan.levels else MonteCarlo()

    def run(self, kernel: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        return self.resolve(kernel, rng).run(kernel, replicates, rng)
