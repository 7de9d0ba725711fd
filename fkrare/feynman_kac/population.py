"""Weighted particles, and the unbiased ways to split and resample them."""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from fkrare.errors import OptionError
from fkrare.feynman_kac.particles import Indices, Particles
from fkrare.feynman_kac.resampler import Resampler
from fkrare.problems.numbers import Floats


@attrs.frozen(eq=False)
class Population:
    """The weighted particles of many replicates. `resample` needs each replicate's together."""

    particles: Particles
    replicate: Indices
    log_weights: Floats

    def __len__(self) -> int:
        return len(self.particles)

    @classmethod
    def concatenate(cls, parts: Sequence["Population"]) -> "Population":
        return cls(
            Particles.concatenate([part.particles for part in parts]),
            np.concatenate([part.replicate for part in parts]),
            np.concatenate([part.log_weights for part in parts]),
        )

    def take(self, parents: Indices, log_weights: Floats | None = None) -> "Population":
        """Copies of `parents`, with their own weights unless new ones are given."""
        weights = self.log_weights.take(parents) if log_weights is None else log_weights
        return Population(self.particles[parents], self.replicate.take(parents), weights)

    def branch(self, offspring: Indices, mean: float | Floats) -> "Population":
        """Give each particle that many offspring. Dividing weights by the `mean` is unbiased."""
        parents = np.repeat(np.arange(len(self)), offspring)
        return self.take(parents, (self.log_weights - np.log(mean)).take(parents))

    def resample(
        self, resampler: Resampler, count: int, rng: np.random.Generator, log_favour: Any = 0.0
    ) -> "Population":
        """Draw `count` particles in each replicate, which share its total weight equally.

        With `log_favour`, a particle is drawn that much more often, and its copies weigh that
        much less.
        """
        if not len(self):
            return self
        firsts = np.flatnonzero(np.diff(self.replicate, prepend=-1))
        sizes = np.diff(firsts, append=len(self))
        favour = np.broadcast_to(log_favour, len(self))
        logs = self.log_weights + favour
        largest = np.maximum.reduceat(logs, firsts)
        occupied = np.arange(sizes.max()) < sizes[:, np.newaxis]
        weights = np.zeros(occupied.shape)
        weights[occupied] = np.exp(logs - np.repeat(largest, sizes))
        parents = np.repeat(
            np.arange(len(self)), resampler.offspring(weights, count, rng)[occupied]
        )
        if len(parents) != count * len(firsts):
            raise OptionError(f"{resampler} must draw {count} parents, and none of weight zero.")
        shares = np.repeat(largest + np.log(weights.sum(axis=1) / count), count)
        return self.take(parents, shares - favour.take(parents))

    def log_totals(self, replicates: int) -> Floats:
        """The log of each replicate's total weight."""
        if (largest := self.log_weights.max(initial=-math.inf)) == -math.inf:
            return np.full(replicates, -math.inf)
        totals = np.bincount(self.replicate, np.exp(self.log_weights - largest), replicates)
        with np.errstate(divide="ignore"):
            return np.asarray(largest + np.log(totals))
