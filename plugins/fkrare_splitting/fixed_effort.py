"""Splitting with the same number of particles at every level."""

import math

import attrs
import numpy as np

import fkrare as fk
from fkrare_splitting.levelled import Staged
from fkrare_splitting.pilot import LevelDesign, check_room, share_of_particles

_MIN_PARTICLES = 100
"""The least default. Fewer make a replicate cheaper, but more skewed."""
_MAX_DEFAULT_PARTICLES = 1_000_000
_UNEVEN = 2
"""The factor on the particles if states at one level differ much in their chances."""


@attrs.frozen
class FixedEffort(Staged):
    """Resamples a fixed number of particles from the survivors of each level.

    The estimate is the product of the shares that survive. The population cannot explode, so it
    suits an importance function that is in doubt, or very many levels.

    Parameters
    ----------
    levels : sequence of float, optional
        Increasing values of the importance. By default they come from the problem's subsolution, or
        else from a pilot run.
    particles : int, optional
        The number launched toward each level in one replicate. By default it is 100, or more for
        many or hard levels, and fewer for a rough run.
    resampler : str or Resampler, default "systematic"
        The scheme that draws those particles from the survivors.
    scale : float, optional
        A factor on the subsolution when it places the levels, by default 1. A value such as 0.95
        makes it strict. Give at most one of `levels`, `scale` and `pilot`.
    pilot : bool, optional
        Whether a pilot run places the levels. By default it does only if there is no subsolution.
    """

    particles: int | None = attrs.field(
        default=None,
        validator=attrs.validators.optional(attrs.validators.gt(0)),
        metadata={"help": "in one replicate; by default 100, or more for many or hard levels"},
    )
    resampler: str | fk.Resampler = attrs.field(
        default="systematic", converter=fk.resampler, metadata={"help": "a resampler's name"}
    )

    def resolve(self, kernel: fk.Pilot, rng: np.random.Generator) -> fk.Algorithm:
        check_room(kernel, self.particles or 1)
        return self.following(self.plan(kernel, rng), kernel)

    def following(self, plan: LevelDesign, kernel: fk.Pilot) -> "FixedEffort":
        # A replicate's relative variance is about the sum of these odds over its particles.
        # Once that passes 1 it grows exponentially, and a real one is several times that.
        odds = sum((1 - survival) / survival for survival in plan.survival if survival)
        enough = min(max(_MIN_PARTICLES, 6 * odds), _MAX_DEFAULT_PARTICLES)
        enough = math.ceil(enough * (_UNEVEN if plan.uneven else share_of_particles(kernel)))
        return self.resolved_with(levels=plan.levels, particles=self.particles or enough)

    def run_on(
        self, model: fk.FeynmanKac[fk.Kernel], replicates: int, rng: np.random.Generator
    ) -> fk.Batch:
        count = self.particles
        resampler = fk.resampler(self.resampler)
        assert count is not None

        def select(stage: int, survivors: fk.Population, rng: np.random.Generator) -> fk.Population:
            return survivors.resample(resampler, count, rng)

        return model.run(select, particles=count, replicates=replicates, rng=rng)
