"""Splitting with the same number of particles at every level."""

import math

import attrs
import numpy as np

import fkrare as fk
from fkrare_splitting.levelled import Staged
from fkrare_splitting.pilot import Plan, check_room, share_of_particles

_MIN_PARTICLES = 100
_MAX_DEFAULT_PARTICLES = 1_000_000
_UNEVEN = 2
"""Times the particles, if a few at each level have most of the prospects."""


@attrs.frozen
class FixedEffort(Staged):
    """Resamples a fixed number of particles from the survivors of each level."""

    particles: int | None = attrs.field(
        default=None,
        validator=attrs.validators.optional(attrs.validators.gt(0)),
        metadata={"help": "in one replicate; by default 100, or more for many or hard levels"},
    )
    resampler: str | fk.Resampler = attrs.field(
        default="systematic", converter=fk.resampler, metadata={"help": "a resampler's name"}
    )

    def resolve(self, kernel: fk.Kernel, rng: np.random.Generator) -> fk.Algorithm:
        check_room(kernel, self.particles or 1)
        return self.following(self.plan(kernel, rng), kernel)

    def following(self, plan: Plan, kernel: fk.Kernel) -> "FixedEffort":
        # A replicate's relative variance is about the sum of these odds over its particles.
        # Once that passes 1 it grows exponentially, and a real one is several times that.
        odds = sum((1 - survival) / survival for survival in plan.survival if survival)
        enough = min(max(_MIN_PARTICLES, 6 * odds), _MAX_DEFAULT_PARTICLES)
        enough = math.ceil(enough * (_UNEVEN if plan.uneven else share_of_particles(kernel)))
        return self.resolved_with(levels=plan.levels, particles=self.particles or enough)

    def run_on(self, model: fk.FeynmanKac, replicates: int, rng: np.random.Generator) -> fk.Batch:
        count, resampler = self.particles, fk.resampler(self.resampler)
        assert count is not None

        def select(stage: int, survivors: fk.Population, rng: np.random.Generator) -> fk.Population:
            return survivors.resample(resampler, count, rng)

        return model.run(select, particles=count, replicates=replicates, rng=rng)
