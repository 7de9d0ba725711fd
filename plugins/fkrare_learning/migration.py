"""The functions that release 0.2.0 saved. They can be evaluated, but no run goes on from one.

Their numbers stay as they were saved, so what this module makes of them must never change.
"""

import math
from collections.abc import Mapping

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Array, Floats, Numeric
from fkrare_learning.features import Features
from fkrare_learning.importance import LearnedImportance
from fkrare_learning.scores import BEFORE, REACH, Scores


def is_earlier(numbers: Mapping[str, Floats]) -> bool:
    """Whether release 0.2.0 saved these."""
    return {"linear", "window"} <= numbers.keys()


@attrs.frozen(repr=False)
class Earlier(LearnedImportance):
    """One layer of Huber's units, with linear terms whose weights may vary in time."""

    @classmethod
    def _with_scores(cls, numbers: Mapping[str, Floats], scores: Scores) -> "Earlier":
        _, horizon, counts, _, _, *shape = numbers["form"].tolist()
        few = bool(counts) and math.prod(shape) <= 8
        features = Features(scores, tuple(map(int, shape)), horizon or None, few, False)
        return cls(features, numbers=numbers)

    def log_values(
        self, states: Array, time: Numeric, values: Array, numbers: Mapping[str, Array]
    ) -> Array:
        if "latest" in numbers:
            time = np.minimum(time, numbers["latest"][0])
        found = self._value(states, time, values, numbers)
        for span in numbers.get("stand_ins", ()):
            found = np.maximum(found, self._value(states, np.clip(time, *span), values, numbers))
        if "least" in numbers:
            found = np.maximum(found, numbers["least"][0])
        capped: Array = np.minimum(found, 0.0)
        return capped

    def _value(
        self, states: Array, time: Numeric, values: Array, numbers: Mapping[str, Array]
    ) -> Array:
        scores = self.features.scores
        horizon = self.features.horizon or 0.0
        gap = scores.gap(values, REACH)
        room = np.maximum(scores.gap(values, BEFORE), 0.0)
        timed, more, shares = self._timed(states, time, gap, numbers) if horizon else ([], [], [])
        columns = [gap, *timed, np.log(room + numbers["softening"][0]), *more]
        blocks = [np.stack([np.broadcast_to(x, len(states)) for x in columns], 1), values[:, 2:]]
        blocks += [1 / (1 + abs(states))] if self.features.counts else []
        seen = states @ numbers["directions"] if "directions" in numbers else states
        affine = np.concatenate([np.ones((len(states), 1)), seen], axis=1)
        features = np.concatenate([*blocks, affine], axis=1)
        inner = np.clip(inputs := features @ numbers["weights"], -1.0, 1.0)
        hidden = (inner * (2 * inputs - inner)) @ numbers["outputs"]
        total: Array = hidden + features @ numbers["linear"]
        if "trends" in numbers:
            basis = np.stack([term for share in shares for term in _chebyshev(share)], axis=-1)
            total = total + np.sum(affine * (basis @ numbers["trends"]), axis=1)
        if "last" in numbers and numbers["last"][0] > 0:
            total = np.where(time >= horizon, -numbers["last"][0] * features[:, 4], total)
        return total

    def _timed(
        self, states: Array, time: Numeric, gap: Array, numbers: Mapping[str, Array]
    ) -> tuple[list[Numeric], list[Numeric], list[Numeric]]:
        """Two groups of features, and the shares of the horizon and of any timetable gone by."""
        scores = self.features.scores
        table = numbers["forecast"]
        softening = numbers["softening"]
        shares = [time / (self.features.horizon or 1.0)]
        short = np.maximum(gap, 0.0)
        left = np.clip(1 - shares[0], 0.0, 1.0)
        more = list[Numeric]()
        place = np.sqrt(left) * (len(table) - 1)
        if "clock" in numbers:
            times, readings = numbers["clock"]
            knot = np.searchsorted(times[1:-1], time, "right")
            first, last = fk.Twist.taken(times, knot), fk.Twist.taken(times, knot + 1)
            knot = knot + np.clip((time - first) / (last - first), 0.0, 1.0)
            shares.append(_between(readings[:, np.newaxis], knot)[..., 0])
            place = len(table) - 1 - knot
            due = 1 - shares[1] + softening[1]
            more = [due, np.log(due), short * np.log(due)]
        # A row has the offsets of some linear forecasts, 1 over their deviation, and their weights.
        row = _between(table, place)
        size = states.shape[1]
        count = table.shape[1] // (1 + size)
        slopes = (row[..., count + 1 + k * size :][..., :size] for k in range(count))
        ahead = [row[..., k] + np.sum(states * x, axis=1) for k, x in enumerate(slopes)]
        forecast = gap + ahead[0]
        parts = scores.parts
        curved = parts and parts[0].operation[0] not in ("input", "constant")
        if parts and curved and (len(parts[1]) <= 2 or parts[1].size <= 600):
            forecast = scores.gap_of(parts[0].evaluate(ahead), REACH)
            more += ahead if count <= 4 else []
        root = np.sqrt(left + softening[1])
        log = np.log(left + softening[2])
        deviations = forecast * row[..., count]
        haste = short / root
        squares = np.square(np.maximum(deviations, 0.0)), haste * haste
        return [forecast, deviations, haste, *squares, left, root, log, short * log], more, shares


def _chebyshev(share: Numeric) -> list[Numeric]:
    """The polynomials of the degrees 1 to 5, on the range from 0 to 1."""
    terms: list[Numeric] = [1.0, np.clip(2 * share - 1, -1.0, 1.0)]
    for _ in range(4):
        terms.append(2 * terms[1] * terms[-1] - terms[-2])
    return terms[1:]


def _between(table: Array, place: Numeric) -> Array:
    """The row at a fractional place, by linear interpolation, along a last axis."""
    rows, length = table.shape
    place = np.expand_dims(place, -1)
    below = np.minimum(np.floor(place), rows - 2.0)
    low, high = (fk.Twist.taken(table, (below + k) * length + np.arange(length)) for k in (0, 1))
    row: Array = low + (place - below) * (high - low)
    return row
