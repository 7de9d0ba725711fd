"""A few features of the state and the time, through one layer of units.

A unit is a rounded |z|. Sums of them form the maxima of affine pieces that the logs of small
probabilities tend to (Dupuis and Wang 2007), and cost no exponential in the lanes.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare_learning.kinds import Array, Floats, Indices, Numeric
from fkrare_learning.scores import BEFORE, REACH, Scores

MOST_COORDINATES = 24
"""A longer state is seen through its projections on a few directions, or it would be overfitted."""
COUNTS_UP_TO = 8
"""Coordinates. With more, the features for counts would cost more than they give."""
_MOST_PARTS, _OF_CLOCK = 4, 3
"""The most linear parts of a score whose forecasts are features, and the features of a clock."""
_DEGREE = 5
"""The coordinates' linear weights are polynomials in time of this degree."""
GAP, GAUSSIAN, FORECASTS = 0, 4, [1, 2, 4]
TIMED, CLOCKS = slice(1, 10), slice(6, 9)
"""The places of some features. All but the first are there only with a horizon."""


@attrs.frozen(repr=False)
class Network(fk.Twist):
    """About the log of the probability of the event, from a state and a time.

    It reads these of its numbers.

    weights, outputs, linear
        From the features to the units, from those to the value, and from the features to it.
    softening
        What is added to the gap to `before`, and to the part of the horizon that is left under a
        root and under a logarithm, so that all stay finite.
    trends
        With a horizon, how the linear weights of the constant and the coordinates vary in time.
    directions
        For a long state, those that it is projected on.
    last
        For a chain with a horizon. If it is positive, the value there is minus this times the
        square of the scaled gap. No fit sees those values, yet they aim the last step.
    latest
        With a horizon, the last time that it reads. Later ones count as this.
    stand_ins
        Spans of time, as `spare_time.stand_ins` gives them. No value is lower than that of the same
        state at the nearest time in each.
    least
        If the event can be waited for, what waiting is worth. No value is lower.
    forecast
        With a horizon, the table that `forecast.tabulate` gives.
    clock
        For a jump process with a timetable, what `clock.clock_of` gives. The forecast then has a
        row for each of its knots.
    """

    scores: Scores
    shape: tuple[int, ...]
    horizon: float | None
    counts: bool
    """Whether the coordinates are counts, near whose zeros the probability bends sharply."""

    @property
    def functions(self) -> Sequence[Any]:
        return self.scores.functions

    def having(self, **numbers: Floats) -> "Network":
        """A copy with these numbers added or replaced."""
        return attrs.evolve(self, numbers={**self.numbers, **numbers})

    def log_values(
        self, states: Array, time: Numeric, values: Array, numbers: Mapping[str, Array]
    ) -> Array:
        if "latest" in numbers:
            time = np.minimum(time, numbers["latest"][0])
        found = self._at(states, time, values, numbers)
        for first, last in numbers.get("stand_ins", ()):
            found = np.maximum(found, self._at(states, np.clip(time, first, last), values, numbers))
        return found

    def _at(
        self, states: Array, time: Numeric, values: Array, numbers: Mapping[str, Array]
    ) -> Array:
        features = self.features(states, time, values, numbers)
        hidden = units(features @ numbers["weights"]) @ numbers["outputs"]
        total = hidden + features @ numbers["linear"]
        if "trends" in numbers:
            total = total + _dots(
                self.trending(features), self.time_basis(time, numbers) @ numbers["trends"]
            )
        if "last" in numbers:
            assert self.horizon is not None
            ended = (time >= self.horizon) & (numbers["last"][0] > 0)
            total = np.where(ended, -numbers["last"][0] * features[:, GAUSSIAN], total)
        if "least" in numbers:
            total = np.maximum(total, numbers["least"][0])
        # No probability is above 1.
        capped: Array = np.minimum(total, 0.0)
        return capped

    def time_basis(self, time: Numeric, numbers: Mapping[str, Array]) -> Array:
        """Chebyshev's polynomials from the first degree on, along a last axis.

        They are of the time over the horizon, and then of the clock's reading if there is one.
        """
        assert self.horizon is not None
        shares = [time / self.horizon]
        shares += [_on(numbers["clock"], time)[1]] if "clock" in numbers else []
        columns = []
        for share in shares:
            terms: list[Numeric] = [1.0, np.clip(2 * share - 1, -1.0, 1.0)]
            while len(terms) <= _DEGREE:
                terms.append(2 * terms[1] * terms[-1] - terms[-2])
            columns += terms[1:]
        return np.stack(columns, axis=-1)

    @property
    def time_basis_size(self) -> int:
        return _DEGREE * (1 + ("clock" in self.numbers))

    def trending(self, features: Floats) -> Floats:
        """The features whose linear weights vary in time: the constant, and the coordinates."""
        return features[..., self.constant :]

    @property
    def impartial(self) -> Indices:
        """The places of the features that are the same on all sides of the target."""
        if not self.horizon:
            return np.array([GAP, GAP + 1])
        places = np.arange(TIMED.stop + 1 + _OF_CLOCK * ("clock" in self.numbers))
        return places if self.scores.parts else np.delete(places, FORECASTS)

    @property
    def constant(self) -> int:
        """The place, from the end, of the feature that is 1. The coordinates follow it."""
        directions = self.numbers.get("directions")
        return -1 - (math.prod(self.shape) if directions is None else directions.shape[1])

    def features(
        self, states: Array, time: Numeric, values: Array, numbers: Mapping[str, Array]
    ) -> Array:
        """The network's inputs, in the shape (n, features).

        In order, they are the gap to the target, those of `TIMED`, the log of the gap to `before`,
        the further ones of `_timed`, the user's features, 1 / (1 + x) for counts, the constant 1,
        and the coordinates or their projections.
        """
        gap, size = self.scores.gap(values, REACH), math.prod(self.shape)
        # Near an absorbing boundary the probability is proportional to the distance from it.
        nearness = np.log(np.maximum(self.scores.gap(values, BEFORE), 0) + numbers["softening"][0])
        timed, parts = self._timed(states, time, gap, numbers) if self.horizon else ([], [])
        blocks = [np.stack([gap, *timed, nearness, *parts], axis=1), values[:, 2:]]
        if self.counts and size <= COUNTS_UP_TO:
            blocks.append(1 / (1 + abs(states)))
        coordinates = states @ numbers["directions"] if "directions" in numbers else states
        return np.concatenate([*blocks, np.ones((len(states), 1)), coordinates], axis=1)

    def features_at(self, states: Array, times: Floats) -> Floats:
        """The features of states as `Particles.states` has them."""
        flat = np.zeros(len(states)) if states.dtype == object else states
        if states.dtype == object:  # a failed path's object is gone, so another stands in
            kept = np.flatnonzero([state is not None for state in states])
            if not len(kept):
                return np.zeros((len(states), len(self.numbers["linear"])))
            states = states[kept[np.searchsorted(kept, np.arange(len(states))) % len(kept)]]
        values = self.values(states, times)
        return self.features(flat.reshape(len(states), -1), times, values, self.numbers)

    def _timed(
        self, states: Array, time: Numeric, gap: Array, numbers: Mapping[str, Array]
    ) -> tuple[list[Array], list[Array]]:
        """The features of `TIMED`, and then those of a clock and the forecasts of a score's parts.

        Gaussian noise covers a gap at a cost of its square over the time that is left, so the gap
        is given over the root of that time, and the forecast gap over its standard deviation.
        """
        assert self.horizon is not None
        left = np.clip(1 - time / self.horizon, 0.0, 1.0)
        place, table, more = np.sqrt(left), numbers["forecast"], []
        if "clock" in numbers:
            row, reading = _on(numbers["clock"], time)
            place, due = 1 - row / (len(table) - 1), 1 - reading + numbers["softening"][1]
            more = [np.broadcast_to(each, np.shape(gap)) for each in (due, np.log(due))]
            more.append(np.maximum(gap, 0.0) * more[1])
        of_parts, precision = _forecasts(table, place, states)
        ahead, parts = list(np.transpose(of_parts)), self.scores.parts
        forecast = self.scores.gap_of(parts[0].evaluate(ahead), REACH) if parts else gap + ahead[0]
        root, deviations = np.sqrt(left + numbers["softening"][1]), forecast * precision
        log = np.log(left + numbers["softening"][2])
        haste = np.maximum(gap, 0.0) * (1 / root)
        clocks = (np.broadcast_to(each, np.shape(gap)) for each in (left, root, log))
        squares = np.square(np.maximum(deviations, 0.0)), haste * haste
        timed = [forecast, deviations, haste, *squares, *clocks, np.maximum(gap, 0.0) * log]
        return timed, more + (ahead if parts and len(ahead) <= _MOST_PARTS else [])


def _on(clock: Array, time: Numeric) -> tuple[Array, Array]:
    """The place of a time among a clock's knots, with its fraction, and the reading there."""
    knot = np.searchsorted(clock[0, 1:-1], time, "right")
    times, readings = ([_taken(row, knot + k) for k in (0, 1)] for row in clock)
    share = np.clip((time - times[0]) / (times[1] - times[0]), 0.0, 1.0)
    return knot + share, readings[0] + share * (readings[1] - readings[0])


def _taken(table: Array, places: Array) -> Array:
    """The entries of a flat table at some places. Either may be traced."""
    if isinstance(places, np.ndarray | np.generic):
        places = places.astype(np.intp)
    elif isinstance(table, np.ndarray):  # np.take looks for traced values in its table alone
        table = np.append(table, np.ravel(places)[0])
    return np.take(table, places)


def _dots(rows: Floats, weights: Floats) -> Floats:
    """Dot products, with the same weights for all rows, as in the lanes, or with each row's own."""
    return rows @ weights if weights.ndim == 1 else np.sum(rows * weights, axis=1)


def _forecasts(table: Array, place: Array, states: Array) -> tuple[Array, Array]:
    """The forecasts (n, parts) and 1 over their deviation (n,), interpolated between table rows.

    `place` runs from 0 at the horizon to 1 at time 0. It is one number, or one for each state.
    """
    (rows, length), size = table.shape, states.shape[1]
    count, below = length // (1 + size), np.minimum(np.floor(place * (rows - 1)), rows - 2.0)
    share = place * (rows - 1) - below

    def by(row: Floats, states: Floats) -> Floats:
        ahead = states @ np.reshape(row[count + 1 :], (count, size)).T + row[:count]
        return np.concatenate([ahead, np.broadcast_to(row[count], (len(states), 1))], axis=1)

    if np.ndim(place):
        found = np.zeros((len(states), count + 1))
        for row in np.unique(below[below >= 0]).astype(int):
            low, high = (by(table[row + k], states[below == row]) for k in (0, 1))
            found[below == row] = low + share[below == row, np.newaxis] * (high - low)
    else:
        first = below * length + np.arange(length)
        low, high = _taken(table, first), _taken(table, first + length)
        found = by(low + share * (high - low), states)
    return found[:, :count], found[:, count]


def units(inputs: Array) -> Array:
    """Huber's function: z^2 near 0, and 2|z| - 1 beyond 1."""
    inner = np.clip(inputs, -1.0, 1.0)
    outputs: Array = inner * (inputs + inputs - inner)
    return outputs


def unit_derivatives(inputs: Array) -> Array:
    derivatives: Array = 2 * np.clip(inputs, -1.0, 1.0)
    return derivatives
