"""Where and when the target is entered: a weighted sample of bounded size."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from fkrare.errors import OptionError
from fkrare.feynman_kac.particles import lasting_states
from fkrare.feynman_kac.population import Population
from fkrare.problems.descriptions import plain
from fkrare.problems.numbers import Floats, numeric
from fkrare.results.arrays import BY_VALUE
from fkrare.results.uncertainty import Measurement


@attrs.frozen
class Hits:
    """A sample from the law of the hitting state and time, given the event, with `weights`.

    It is a priority sample (Duffield, Lund and Thorup 2007) of all the run's hits: each has its
    weight over a uniform as its priority, and the highest are kept.
    """

    limit: int
    states: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)
    times: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)
    _replicates: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)
    _log_weights: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)
    _log_priorities: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)
    _log_threshold: float = attrs.field(repr=False)
    """The highest priority that was dropped."""

    def __len__(self) -> int:
        return len(self.times)

    def __add__(self, other: "Hits") -> "Hits":
        columns = map(np.concatenate, zip(self._columns, other._columns, strict=True))
        threshold = max(self._log_threshold, other._log_threshold)
        return self._with(list(columns), threshold)._thinned()

    @property
    def weights(self) -> Floats:
        """They add up to 1."""
        logs = np.maximum(self._log_weights, self._log_threshold)
        weights = np.exp(logs - logs.max())
        return np.asarray(weights / weights.sum())

    def mean(self, function: Callable[[Any, float], float]) -> Measurement:
        """The expectation of ``function(state, time)`` given the event."""
        pairs = zip(self.states.copy(), self.times.tolist(), strict=True)
        values = numeric([function(state, time) for state, time in pairs])
        if values is None or values.shape != self.times.shape or not np.isfinite(values).all():
            raise OptionError("The function must give one finite number for each state and time.")
        mean = float(values[0] + self.weights @ (values - values[0]))
        # Hits of one replicate are related, so the error comes from the replicates' totals.
        replicate = np.unique(self._replicates, return_inverse=True)[1]
        residuals = np.bincount(replicate, self.weights * (values - mean))
        if len(residuals) < 2:
            return Measurement(mean, math.inf)
        return Measurement(mean, math.sqrt(residuals @ residuals / (1 - 1 / len(residuals))))

    @property
    def mean_time(self) -> Measurement:
        return self.mean(lambda state, time: time)

    @property
    def _columns(self) -> list[Floats]:
        return [self.states, self.times, self._replicates, self._log_weights, self._log_priorities]

    def _with(self, columns: list[Any], log_threshold: float) -> "Hits":
        states, times, replicates, log_weights, priorities = columns
        return Hits(self.limit, states, times, replicates, log_weights, priorities, log_threshold)

    def _thinned(self) -> "Hits":
        priorities, threshold = self._log_priorities, self._log_threshold
        if len(self) > self.limit:
            threshold = max(threshold, float(np.partition(priorities, ~self.limit)[~self.limit]))
        kept = priorities > threshold
        return self._with([column[kept] for column in self._columns], threshold)


def sample_hits(
    hits: Population, first: int, limit: int, rng: np.random.Generator, states: Any = None
) -> Hits:
    """Of the replicates numbered from `first`, with other `states` if those are given."""
    priorities = hits.log_weights + rng.standard_exponential(len(hits))
    states = lasting_states(hits.particles) if states is None else states
    columns = states, hits.particles.times, first + hits.replicate * 1.0
    return Hits(limit, *columns, hits.log_weights, priorities, -math.inf)._thinned()


def renumbered(hits: Hits, first: int) -> Hits:
    return attrs.evolve(hits, replicates=hits._replicates + first)


def as_plain_data(hits: Hits) -> Hits:
    """With its objects as a file would hold them."""
    return attrs.evolve(hits, states=np.fromiter(map(plain, hits.states), dtype=object))
