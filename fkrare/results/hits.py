"""Where and when the target is entered: a weighted sample of bounded size."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from fkrare.errors import OptionError
from fkrare.feynman_kac.particles import lasting_states
from fkrare.feynman_kac.population import Population
from fkrare.functions.descriptions import plain
from fkrare.functions.numbers import numeric
from fkrare.results.arrays import BY_VALUE
from fkrare.results.tables import as_frame
from fkrare.results.uncertainty import Measurement
from fkrare.storage.records import NOT_STORED
from fkrare.typing import Floats, State


@attrs.frozen(repr=False)
class Hits:
    """A weighted sample from the law of the hitting state and time, given the event.

    It is a priority sample (Duffield, Lund and Thorup 2007) of all the run's hits: each has its
    weight over a uniform as its priority, and the highest are kept. Always use it with its
    `weights`.

    Attributes
    ----------
    states : array
        The states at which the target was entered, in the shape `(hits, *state_shape)`.
    times : array
        The times at which it was entered, in the shape `(hits,)`.
    limit : int
        The most hits that are kept.
    """

    limit: int
    states: Floats = attrs.field(eq=BY_VALUE, hash=False)
    times: Floats = attrs.field(eq=BY_VALUE, hash=False)
    _replicates: Floats = attrs.field(eq=BY_VALUE, hash=False)
    _log_weights: Floats = attrs.field(eq=BY_VALUE, hash=False)
    _log_priorities: Floats = attrs.field(eq=BY_VALUE, hash=False)
    _log_threshold: float
    """The highest priority that was dropped."""
    _names: Sequence[str] | None = attrs.field(default=None, eq=False, metadata=NOT_STORED)

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return f"<Hits: {len(self):,} `states` and `times` at the event, with their `weights`>"

    def __add__(self, other: "Hits") -> "Hits":
        columns = map(np.concatenate, zip(self._columns, other._columns, strict=True))
        threshold = max(self._log_threshold, other._log_threshold)
        return self._with(list(columns), threshold)._thinned()

    @property
    def weights(self) -> Floats:
        """The weight of each hit in the sample. They add up to 1."""
        # A hit below the threshold was kept with the chance weight / threshold, so it counts with
        # the threshold as its weight.
        logs = np.maximum(self._log_weights, self._log_threshold)
        weights = np.exp(logs - logs.max())
        return np.asarray(weights / weights.sum())

    def mean(self, function: Callable[[State, float], float]) -> Measurement:
        """Estimate the expectation of a function of the hit, given the event.

        Parameters
        ----------
        function : function
            `function(state, time)` gives one finite number.

        Returns
        -------
        Measurement
            The weighted mean, and its standard error.
        """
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
        """The mean time at which the target is entered, given that it is, with its error."""
        return self.mean(lambda state, time: time)

    def to_frame(self) -> Any:
        """Make a table with pandas, which must be installed.

        Returns
        -------
        pandas.DataFrame
            A row for each hit, with a column for each coordinate, and then `time` and `weight`.
        """
        size = math.prod(self.states.shape[1:])
        names = self._names or ([f"x[{k}]" for k in range(size)] if size > 1 else ["state"])
        names = [f"{each} (state)" if each in ("time", "weight") else each for each in names]
        rows = zip(*self.states.reshape(len(self), size).T, self.times, self.weights, strict=True)
        return as_frame([[*names, "time", "weight"], *rows])

    @property
    def _columns(self) -> list[Floats]:
        return [self.states, self.times, self._replicates, self._log_weights, self._log_priorities]

    def _with(self, columns: list[Floats], log_threshold: float) -> "Hits":
        states, times, replicates, log_weights, priorities = columns
        return Hits(self.limit, states, times, replicates, log_weights, priorities, log_threshold)

    def _thinned(self) -> "Hits":
        priorities, threshold = self._log_priorities, self._log_threshold
        if len(self) > self.limit:
            threshold = max(threshold, float(np.partition(priorities, ~self.limit)[~self.limit]))
        kept = priorities > threshold
        return self._with([column[kept] for column in self._columns], threshold)


def sample_hits(
    hits: Population, first: int, limit: int, rng: np.random.Generator, states: Floats | None = None
) -> Hits:
    """Sample the hits of replicates that are numbered from `first`.

    If `states` are given, they are kept in place of the particles' own.
    """
    # Minus the log of a uniform is a standard exponential.
    priorities = hits.log_weights + rng.standard_exponential(len(hits))
    states = lasting_states(hits.particles) if states is None else states
    columns = states, hits.particles.times, first + hits.replicate * 1.0
    return Hits(limit, *columns, hits.log_weights, priorities, -math.inf)._thinned()


def independent_hits(states: Floats, times: Floats, log_weights: Floats) -> Hits:
    """All of them, each as a replicate of its own."""
    count = len(times)
    return Hits(count, states, times, np.arange(1.0 * count), log_weights, log_weights, -math.inf)


def renumbered(hits: Hits, first: int) -> Hits:
    return attrs.evolve(hits, replicates=hits._replicates + first)


def as_plain_data(hits: Hits) -> Hits:
    """With its objects as a file would hold them."""
    return attrs.evolve(hits, states=np.fromiter(map(plain, hits.states), dtype=object))
