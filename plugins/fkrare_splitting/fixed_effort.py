"""Splitting with the same number of particles at every level."""

import math
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare_splitting.levelled import Staged
from fkrare_splitting.pilot import DEFAULT_SURVIVAL, Plan, check_room, choose_levels

_MIN_PARTICLES = 100
_MAX_DEFAULT_PARTICLES = 1_000_000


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

    explore: float | None = attrs.field(
        default=None,
        kw_only=True,
        validator=attrs.validators.optional([attrs.validators.ge(0), attrs.validators.lt(1)]),
        metadata={"help": "the share of copies that go to outlying states, to find hidden routes"},
    )

    def refusal(self, problem: fk.Problem, backend: fk.PathBackend) -> str | None:
        if self.explore and not problem.has_numeric_state:
            return "to explore, it needs states that are numbers"
        return super().refusal(problem, backend)

    def resolve(self, kernel: fk.Kernel, rng: np.random.Generator) -> fk.Algorithm:
        check_room(kernel, self.particles or 1)
        levels = self.levels
        if levels is None:
            levels = self.designed_levels(kernel.problem, 1 / DEFAULT_SURVIVAL)
        if levels is None:
            return self.following(choose_levels(kernel, DEFAULT_SURVIVAL, rng))
        return self.following(Plan(levels, (DEFAULT_SURVIVAL,) * (len(levels) + 1)))

    def following(self, plan: Plan) -> "FixedEffort":
        # A replicate's relative variance is about the sum of these odds over its particles.
        # Once that passes 1 it grows exponentially, and a real one is several times that.
        odds = sum((1 - survival) / survival for survival in plan.survival if survival)
        enough = min(max(_MIN_PARTICLES, math.ceil(6 * odds)), _MAX_DEFAULT_PARTICLES)
        return self.settled(levels=plan.levels, particles=self.particles or enough)

    def run_on(self, model: fk.FeynmanKac, replicates: int, rng: np.random.Generator) -> fk.Batch:
        count, resampler = self.particles, fk.resampler(self.resampler)
        assert count is not None

        def select(stage: int, survivors: fk.Population, rng: np.random.Generator) -> fk.Population:
            favour = _toward_outliers(survivors, self.explore) if self.explore else 0.0
            return survivors.resample(resampler, count, rng, favour)

        return model.run(select, particles=count, replicates=replicates, rng=rng)


def _toward_outliers(survivors: fk.Population, share: float) -> Any:
    """The log favour by which `share` of the copies go by distance from the crowd, not by weight.

    A route that the importance ranks too low begins at states that are unusual for their level.
    """
    replicate = survivors.replicate
    weights = np.exp(survivors.log_weights - survivors.log_totals(replicate[-1] + 1)[replicate])
    states = survivors.particles.states.reshape(len(survivors), -1)
    gaps = np.square(states - np.average(states, axis=0, weights=weights))
    spreads = np.average(gaps, axis=0, weights=weights)
    oddness = np.square((gaps / np.where(spreads > 0, spreads, 1.0)).sum(axis=1)) + 1e-9
    oddness /= np.bincount(replicate, oddness)[replicate]
    return np.log(1 - share + share * oddness / np.maximum(weights, 1e-300))
