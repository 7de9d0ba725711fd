"""The Feynman-Kac model of a rare event, and the particle system that approximates it."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import attrs
import numpy as np

from fkrare.errors import OptionError
from fkrare.feynman_kac.algorithm import Batch, Stage
from fkrare.feynman_kac.kernel import Kernel
from fkrare.feynman_kac.particles import Flags, Indices, Particles
from fkrare.feynman_kac.resampler import Resampler
from fkrare.problems.numbers import Floats, numeric


def ordered_levels(values: Iterable[float]) -> tuple[float, ...]:
    """Levels as floats, refused unless they are finite and increasing."""
    array = numeric(list(values) if isinstance(values, Iterable) else values)
    if array is None or array.ndim != 1 or not np.isfinite(array).all():
        raise OptionError(f"levels must be a list of finite numbers, not {values!r}.")
    levels = tuple(array.tolist())
    for lower, upper in itertools.pairwise(levels):
        if lower >= upper:
            raise OptionError(
                f"levels must be in strictly increasing order, but {upper:g} follows {lower:g}. "
                "They are values of the importance, which for a Below target is minus the score."
            )
    return levels


@attrs.frozen(eq=False)
class Population:
    """The weighted particles of many replicates, in the order of their replicates."""

    particles: Particles
    replicate: Indices
    log_weights: Floats

    def __len__(self) -> int:
        return len(self.particles)

    def take(self, parents: Indices, log_weights: Floats | None = None) -> "Population":
        """Copies of `parents`, with their own weights unless new ones are given."""
        weights = self.log_weights.take(parents) if log_weights is None else log_weights
        return Population(self.particles[parents], self.replicate.take(parents), weights)

    def branch(self, offspring: Indices, mean: float | Floats) -> "Population":
        """Give each particle that many offspring. Dividing weights by the `mean` is unbiased."""
        parents = np.repeat(np.arange(len(self)), offspring)
        return self.take(parents, (self.log_weights - np.log(mean)).take(parents))

    def resample(self, resampler: Resampler, count: int, rng: np.random.Generator) -> "Population":
        """Draw `count` particles in each replicate, which share its total weight equally."""
        if not len(self):
            return self
        firsts = np.flatnonzero(np.diff(self.replicate, prepend=-1))
        sizes = np.diff(firsts, append=len(self))
        largest = np.maximum.reduceat(self.log_weights, firsts)
        occupied = np.arange(sizes.max()) < sizes[:, np.newaxis]
        weights = np.zeros(occupied.shape)
        weights[occupied] = np.exp(self.log_weights - np.repeat(largest, sizes))
        parents = np.repeat(
            np.arange(len(self)), resampler.offspring(weights, count, rng)[occupied]
        )
        if len(parents) != count * len(firsts):
            raise OptionError(f"{resampler} must draw {count} parents, and none of weight zero.")
        return self.take(parents, np.repeat(largest + np.log(weights.sum(axis=1) / count), count))

    def log_totals(self, replicates: int) -> Floats:
        """The log of each replicate's total weight."""
        if not len(self):
            return np.full(replicates, -math.inf)
        largest = self.log_weights.max()
        totals = np.bincount(self.replicate, np.exp(self.log_weights - largest), replicates)
        with np.errstate(divide="ignore"):
            return np.asarray(largest + np.log(totals))


Selection = Callable[[int, Population, np.random.Generator], Population]
"""From a stage's number and its survivors, the next population, with the same expected weight."""


@attrs.frozen(eq=False)
class FeynmanKac:
    """A Markov kernel and a {0, 1} potential for each level, and then for the target.

    The expected product of the potentials is the probability of the event.
    """

    kernel: Kernel
    levels: tuple[float, ...] = attrs.field(default=(), converter=ordered_levels)

    @property
    def stages(self) -> int:
        return len(self.levels) + 1

    def level(self, stage: int) -> float:
        """Where a stage stops. The last ends only in the target, whatever the importance."""
        return math.inf if stage == len(self.levels) else self.levels[stage]

    def start(self, count: int, rng: np.random.Generator) -> Particles:
        return self.kernel.start(count, rng)

    def move(self, stage: int, particles: Particles, rng: np.random.Generator) -> Particles:
        """The kernel M: run each particle until it gets to the stage's level, or is absorbed."""
        return self.kernel.advance(particles, self.level(stage), rng)

    def potential(self, stage: int, particles: Particles) -> Flags:
        """The potential G of particles that have moved. The target is beyond every level."""
        return ~particles.failed

    def run(
        self, select: Selection, *, particles: int, replicates: int, rng: np.random.Generator
    ) -> Batch:
        """Run independent particle systems side by side, each from `particles` particles.

        A particle that enters the target adds its weight to its replicate's estimate at once.
        The other survivors of each stage go to `select`.
        """
        size = particles * replicates
        population = Population(
            self.start(size, rng),
            np.repeat(np.arange(replicates), particles),
            np.full(size, -math.log(particles)),
        )
        estimates = np.full(replicates, -math.inf)
        stages = []
        for stage in range(self.stages):
            if not len(population):
                stages.append(Stage(self.level(stage), 0, 0, _log_sum(estimates)))
                continue
            moved = self.move(stage, population.particles, rng)
            population = attrs.evolve(population, particles=moved)
            alive, reached = self.potential(stage, moved), moved.reached
            hits = population.take(np.flatnonzero(alive & reached))
            if len(hits):
                estimates = np.logaddexp(estimates, hits.log_totals(replicates))
            population = population.take(np.flatnonzero(alive & ~reached))
            total = np.logaddexp(_log_sum(estimates), _log_sum(population.log_weights))
            survived = len(hits) + len(population)
            stages.append(Stage(self.level(stage), len(moved), survived, float(total)))
            if len(population):
                population = select(stage, population, rng)
        return Batch(estimates, tuple(stages))


def _log_sum(logs: Any) -> float:
    largest = float(logs.max(initial=-math.inf))
    return largest if largest == -math.inf else largest + math.log(np.exp(logs - largest).sum())
