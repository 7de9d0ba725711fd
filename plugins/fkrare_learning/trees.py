"""The family tree of an ensemble, and what it says of the twist that it was run with."""

import functools
import itertools
import math

import attrs
import numpy as np

import fkrare as fk
from fkrare_learning.kinds import Floats, Indices

_LARGEST_CHANGE = 30.0
"""A weight that grows by more between two resamplings would have been split on the way."""
_LARGEST_ERROR, _EVENLY = 2.0, 0.3
"""In `Tree.sample_by_error`, errors count up to so many nats, and every particle is given this
share of the mean error, so that none is left out."""


def log_sum(logs: Floats) -> float:
    """The log of the sum of the exponentials, without overflow. It is minus infinity for none."""
    largest = float(logs.max(initial=-math.inf))
    return largest if largest == -math.inf else largest + math.log(np.exp(logs - largest).sum())


def coordinates(particles: fk.Particles) -> Floats:
    """The particles' states in the shape (n, size). Objects have no coordinates."""
    states = particles.states
    return np.zeros((len(states), 0)) if states.dtype == object else states.reshape(len(states), -1)


def weight_column(particles: fk.Particles) -> int:
    """The place of the log-weight in their table."""
    numbered = np.arange(particles.table.shape[1], dtype=float)[np.newaxis]
    return int(particles.with_table(numbered).log_weights[0])


def untwisted(kernel: fk.Kernel, particles: fk.Particles, rng: np.random.Generator) -> fk.Particles:
    """Twisted particles, as the plain kernel takes them."""
    plain = kernel.start(1, rng)
    # A twist only adds columns, just before the log-weight.
    added = weight_column(plain) + np.arange(particles.table.shape[1] - plain.table.shape[1])
    return plain.with_table(np.delete(particles.table, added, axis=1))


def twist_values(particles: fk.Particles) -> Floats:
    """The values of the twist that the particles were run with, or log h where paths have ended."""
    ended = np.where(particles.reached, 0, -math.inf)
    return np.where(particles.running, particles.memory[:, -1], ended)


@attrs.frozen(eq=False)
class Tree:
    """Every particle at every resampling, generation by generation.

    Each array has an entry for each particle.

    Attributes
    ----------
    parents : array
        The index of the parent, in increasing order. The roots have -1.
    log_ratios : array
        The log of the likelihood ratio of the way from the parent.
    log_weights : array
        The log of the particle's share of the probability of being where it is.
    steps : array
        How many its path has taken, at most.
    edges : list
        Where each generation begins, and where the last ends.
    """

    particles: fk.Particles
    parents: Indices
    log_ratios: Floats
    log_weights: Floats
    steps: Floats
    edges: list[int]

    @functools.cached_property
    def values(self) -> Floats:
        return twist_values(self.particles)

    @functools.cached_property
    def log_probability(self) -> float:
        return log_sum(self.log_weights[self.particles.reached])

    @property
    def roots(self) -> Indices:
        """The first ancestor of each particle."""
        roots = np.arange(len(self.parents))
        for span in itertools.starmap(slice, itertools.pairwise(self.edges[1:])):
            roots[span] = roots[self.parents[span]]
        return roots

    @property
    def expected(self) -> float:
        """The log of the probability, by the twist's values at the start."""
        return log_sum((self.log_weights + self.values)[: self.edges[1]])

    @property
    def hits(self) -> int:
        """How many entered the target after their start."""
        return int(np.count_nonzero(self.particles.reached[self.edges[1] :]))

    @functools.cached_property
    def sibling_groups(self) -> list[tuple[slice, Indices, Indices, Floats]]:
        """The children grouped by parent, for each generation from the last back.

        An item has the generation's span, its distinct parents, the place in the span of each one's
        first child, and the log of each one's number of children.
        """
        found = []
        for span in itertools.starmap(slice, itertools.pairwise(self.edges[1:])):
            parents, firsts, counts = np.unique(self.parents[span], True, return_counts=True)
            found.append((span, parents, firsts, np.log(counts)))
        return found[::-1]

    @property
    def log_returns(self) -> Floats:
        """For each ancestor of a hit, the log of the mean likelihood ratio on its ways to them."""
        logs = np.where(self.particles.reached, 0.0, -math.inf)
        for children, parents, firsts, log_counts in self.sibling_groups:
            ways = logs[children] + self.log_ratios[children]
            logs[parents] = np.logaddexp.reduceat(ways, firsts) - log_counts
        return logs

    def quantile(self, values: Floats, share: float = 0.5) -> float:
        """A quantile over the hits, by the square roots of their weights, so none dominates."""
        hits = np.flatnonzero(self.particles.reached)
        hits = hits[np.argsort(values[hits], kind="stable")]
        weights = np.cumsum(np.exp((self.log_weights[hits] - self.log_weights[hits].max()) / 2))
        return float(values[hits[np.searchsorted(weights, share * weights[-1])]])

    @functools.cached_property
    def _ways(self) -> tuple[Floats, Floats]:
        """For each particle but the roots, two logs of its weight times the twist.

        The first is of that product at its launch, and the second of the factor by which it then
        changed. The ideal twist changes nothing.
        """
        children = slice(self.edges[1], None)
        before, ratios = self.values[self.parents[children]], self.log_ratios[children]
        return self.log_weights[children] - ratios + before, ratios + self.values[children] - before

    def sample_by_error(
        self, count: int, log_probability: float, rng: np.random.Generator
    ) -> Indices:
        """Draw particles other than roots, the more often the more the twist misjudged their ways.

        Variance comes from a few places, such as a barrier or the last moments before a horizon,
        which hold few of the particles.
        """
        masses, changes = self._ways
        errors = np.minimum(np.nan_to_num(abs(changes), nan=math.inf), _LARGEST_ERROR)
        # Particles with under exp(-5) of the answer count less, but only by an eighth power.
        errors *= np.exp(np.nan_to_num(masses - log_probability + 5).clip(-100, 0) / 8)
        chances = errors + _EVENLY * errors.mean() + 1e-300
        return self.edges[1] + rng.choice(len(chances), count, p=chances / chances.sum())

    @functools.cached_property
    def variance(self) -> float:
        """About the relative variance of one path in a window: the sum of the generations'."""
        if not self.hits:
            return math.inf
        changes = abs(np.expm1(np.minimum(self._ways[1], 20)))
        return float(self._shares @ np.nan_to_num(changes * np.minimum(changes, _LARGEST_CHANGE)))

    @property
    def noise(self) -> float:
        """About the standard error of `log_probability`, at the least."""
        return math.sqrt(self.variance / np.diff(self.edges)[1:].max(initial=1))

    @property
    def mean_steps(self) -> float:
        """The mean number of steps that a path to the target takes, at most."""
        return float(self._shares @ (self.steps - self.steps[self.parents])[self.edges[1] :])

    @property
    def step_time(self) -> float:
        """The mean time of a step on the way to the target."""
        times = self.particles.times
        return (
            float(self._shares @ (times - times[self.parents])[self.edges[1] :]) / self.mean_steps
        )

    @property
    def _shares(self) -> Floats:
        """The share of the answer that passes through each particle but the roots.

        Each generation divides what has yet to arrive in proportion to weight times twist.
        """
        masses = np.exp(np.nan_to_num(self._ways[0] - self.log_probability).clip(-600, 20))
        hits = np.exp(
            np.where(self.particles.reached, self.log_weights - self.log_probability, -math.inf)
        )
        to_come = np.cumsum(np.add.reduceat(hits, self.edges[1:-1])[::-1])[::-1]
        totals = np.add.reduceat(masses, np.subtract(self.edges[1:-1], self.edges[1]))
        shares: Floats = masses * np.repeat(to_come / totals, np.diff(self.edges[1:]))
        return shares
