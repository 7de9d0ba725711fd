"""Weighted particles, and the unbiased ways to split and resample them."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from fkrare.errors import OptionError
from fkrare.feynman_kac.particles import Particles
from fkrare.feynman_kac.resampler import Resampler
from fkrare.typing import Floats, Indices


@attrs.frozen(eq=False)
class Population:
    """The weighted particles of many replicates.

    Parameters
    ----------
    particles : Particles
        The n particles.
    replicate : array of int, shape (n,)
        The replicate that each belongs to. `resample` needs those of each replicate together.
    log_weights : array of shape (n,)
        The log of each particle's weight.
    """

    particles: Particles
    replicate: Indices
    log_weights: Floats

    def __len__(self) -> int:
        return len(self.particles)

    @classmethod
    def concatenate(cls, parts: Sequence["Population"]) -> "Population":
        """Join populations.

        Parameters
        ----------
        parts : sequence of Population
            One or more populations, all from the same kernel.

        Returns
        -------
        Population
            A copy of them all, in order.
        """
        return cls(
            Particles.concatenate([part.particles for part in parts]),
            np.concatenate([part.replicate for part in parts]),
            np.concatenate([part.log_weights for part in parts]),
        )

    def take(self, parents: Indices, log_weights: Floats | None = None) -> "Population":
        """Copy some of the particles.

        Parameters
        ----------
        parents : array of int, shape (m,)
            The indices of those to copy, which may repeat.
        log_weights : array of shape (m,), optional
            The log-weights of the copies. By default each has its parent's.

        Returns
        -------
        Population
            The copies, each in its parent's replicate.
        """
        weights = self.log_weights.take(parents) if log_weights is None else log_weights
        return Population(self.particles[parents], self.replicate.take(parents), weights)

    def branch(self, offspring: Indices, mean: float | Floats) -> "Population":
        """Split each particle into copies.

        Parameters
        ----------
        offspring : array of int, shape (n,)
            How many copies each particle gets, which may be 0.
        mean : float or array of shape (n,)
            The expected value of `offspring`. Dividing the weights by it keeps the estimate
            unbiased.

        Returns
        -------
        Population
            The copies.
        """
        if np.asarray(offspring).dtype.kind == "f":
            raise OptionError("offspring must be integers. Round them at random, to their `mean`.")
        parents = np.repeat(np.arange(len(self)), offspring)
        return self.take(parents, (self.log_weights - np.log(mean)).take(parents))

    def resample(
        self,
        resampler: Resampler,
        count: int,
        rng: np.random.Generator,
        log_favour: Floats | float = 0.0,
    ) -> "Population":
        """Draw a fixed number of particles in each replicate, in proportion to their weights.

        The copies share their replicate's total weight equally. A replicate with no particles stays
        empty.

        Parameters
        ----------
        resampler : Resampler
            The resampling scheme.
        count : int
            How many to draw in each replicate.
        rng : numpy.random.Generator
            The source of all the randomness.
        log_favour : float or array of shape (n,), default 0.0
            A particle is drawn `exp(log_favour)` times as often, and the weights of its copies are
            divided by that factor.

        Returns
        -------
        Population
            The copies.
        """
        if not len(self):
            return self
        firsts = np.flatnonzero(np.diff(self.replicate, prepend=-1))
        sizes = np.diff(firsts, append=len(self))
        favour = np.broadcast_to(log_favour, len(self))
        logs = self.log_weights + favour
        largest = np.maximum.reduceat(logs, firsts)
        # The weights go into a table with a row for each replicate, padded with zeros. Each row is
        # scaled by its largest, so that it cannot underflow as a whole.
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
        """The log of each replicate's total weight.

        Parameters
        ----------
        replicates : int
            How many replicates there are, including any with no particles left.

        Returns
        -------
        array of shape (replicates,)
            The logs, with -inf for an empty replicate.
        """
        if (largest := self.log_weights.max(initial=-math.inf)) == -math.inf:
            return np.full(replicates, -math.inf)
        totals = np.bincount(self.replicate, np.exp(self.log_weights - largest), replicates)
        with np.errstate(divide="ignore"):
            return np.asarray(largest + np.log(totals))
