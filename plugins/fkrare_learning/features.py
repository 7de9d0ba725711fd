"""What the network sees of a state and a time."""

import math
from collections.abc import Mapping

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Array, Floats, Numeric
from fkrare_learning import forecast
from fkrare_learning.kinds import TINY
from fkrare_learning.scores import BEFORE, REACH, Scores
from fkrare_learning.sides import surprise
from fkrare_learning.tracks import Tracks

FORECAST, SURPRISE = 9, 11
"""The columns of the first and the last of the three features that a forecast gives."""
_MOST_COORDINATES, _DIRECTIONS = 24, 8
"""A longer state would be overfitted, so it is seen through its projections on a few directions."""
_FEW_COUNTS = 8
"""With more counts than this, a feature for the zero of each would cost more than it gives."""
_MOST_FORECASTS = 2000
"""A step forecasts each part of the score after each jump. Past this many, it takes the whole."""
_LINEARISED = 200
"""The states near which the linear model is fitted, beside four for each coordinate."""
_PROPORTIONAL = 0.75
"""Noise that grows as a higher power of the score is nearer to a price's than to a count's."""
_SHORTEST = 10
"""A horizon counts as at least so many steps long, however seldom the process moves."""


@attrs.frozen
class Features:
    """The features of one problem. They read these of the network's numbers.

    softening
        What is added to the gaps to `reach` and `before`, and to the time that is left, so that
        their logarithms stay finite. Each is about the change in one step.
    units
        If the score's noise is in proportion to it, the size beyond which its logarithm is taken.
    directions
        For a long state, those that it is projected on.
    course
        With a horizon, some times, and the mean gap of the paths to the event at each.
    table, bases
        With a horizon, what `forecast.tabulate` gives.
    misfit
        If a forecast could be all that matters, the linear model's. Only `Scaling` reads it.
    """

    scores: Scores
    shape: tuple[int, ...]
    horizon: float | None
    counts: bool
    """Whether the coordinates are a few counts, near whose zeros the probability bends sharply."""
    in_steps: bool
    """Whether time is discrete."""

    def __call__(
        self, states: Array, time: Numeric, values: Array, numbers: Mapping[str, Array]
    ) -> Array:
        """In the shape (n, features). The first two are the gap to the target and its log."""
        softening = numbers["softening"]
        gap = self.scores.gap(values, REACH, numbers.get("units"))
        short = np.maximum(gap, 0.0)
        columns = [gap, np.log(short + softening[REACH])]
        if self.horizon:
            left = np.maximum(self.horizon - time, 0.0)
            log = np.log(left + softening[-1])
            root = np.sqrt(left + softening[-1])
            columns += [np.broadcast_to(each, np.shape(gap)) for each in (log, 1 / root, left)]
            columns += [short * log, short / root]
            lead = forecast.interpolated(numbers["course"], time)[0] - gap
            columns += [lead, lead / root]
            if "table" in numbers:
                columns += self._forecast(states, left, numbers)
        if self.scores.has_before:  # near it, the probability is proportional to the distance
            columns.append(
                np.log(np.maximum(self.scores.gap(values, BEFORE), 0.0) + softening[BEFORE])
            )
        blocks = [np.stack(columns, axis=1), values[:, 2:]]
        blocks += [1 / (1 + abs(states))] if self.counts else []
        blocks.append(states @ numbers["directions"] if "directions" in numbers else states)
        return np.concatenate(blocks, axis=1)

    def _forecast(self, states: Array, left: Numeric, numbers: Mapping[str, Array]) -> list[Array]:
        """The gap that is forecast, that in deviations, and a hit's surprise if noise is normal."""
        ahead, precision = forecast.forecasts(states, left, numbers)
        scores = self.scores
        parts = list(np.transpose(ahead))
        gap = ahead[:, 0]
        is_by_parts = scores.parts and len(scores.parts[1]) == len(parts)
        if scores.parts and is_by_parts:
            gap = scores.gap_of(scores.parts[0].evaluate(parts), REACH, numbers.get("units"))
        deviations = gap * precision[:, 0]
        if is_by_parts and (sides := scores.sides):
            return [gap, deviations, sides.surprise(sides.gaps(parts) * precision[:, 1:])]
        return [gap, deviations, surprise(deviations)]

    def of(self, particles: fk.Particles, numbers: Mapping[str, Floats]) -> Floats:
        """The features of some particles."""
        states, times = particles.states, particles.times
        flat = np.zeros(len(states)) if states.dtype == object else states
        return self(flat.reshape(len(states), -1), times, self.scores.at(particles), numbers)

    @classmethod
    def suited(
        cls,
        kernel: fk.Kernel,
        scores: Scores,
        near: fk.Particles,
        cold: Tracks,
        rng: np.random.Generator,
    ) -> tuple["Features", dict[str, Floats]]:
        """The features for paths that go through these running particles, and their numbers."""
        problem = kernel.problem
        size = kernel.problem.state_size
        near = near[rng.integers(len(near), size=_LINEARISED + 4 * size)]
        moved = kernel.step(near, 1, rng)
        pairs = [x[moved.running | problem.has_numeric_state] for x in (near, moved)]
        before, after = (scores.values(each.states, each.times) for each in pairs)
        numbers = _units(kernel, scores, near, moved, rng) if problem.has_numeric_state else {}
        changes = [
            scores.gap(after, which, units) - scores.gap(before, which, units)
            for which, units in ((REACH, numbers.get("units")), (BEFORE, None))
        ]
        softening = np.array([_usual(x) for x in (*changes, pairs[1].times - pairs[0].times)])
        # The time that is left is softened by less than a step, so that the last one stands out.
        softening[-1] = min(softening[-1], (problem.horizon or math.inf) / _SHORTEST) / 4
        softening[-1] = 0.5 if problem.process.discrete_time else softening[-1]
        numbers["softening"], counts = softening, False
        if problem.horizon:
            numbers["course"] = _course(scores, cold, numbers.get("units"), problem.horizon)
        if problem.has_numeric_state:
            states = near.states.reshape(len(near), -1)
            counts = size <= _FEW_COUNTS and bool(np.all(states == abs(np.rint(states))))
            if problem.horizon or size > _MOST_COORDINATES:
                model = forecast.LinearModel.of(kernel, near, rng)
                numbers |= _looking_ahead(model, scores, near, problem, softening[REACH])
        return cls(
            scores, problem.state_shape, problem.horizon, counts, problem.process.discrete_time
        ), numbers


def _units(
    kernel: fk.Kernel,
    scores: Scores,
    near: fk.Particles,
    moved: fk.Particles,
    rng: np.random.Generator,
) -> dict[str, Floats]:
    """None, unless the noise grows as the score does. A price is then best measured by its log."""
    pairs = near, moved, kernel.step(near, 1, rng)
    here, one, other = (scores.values(x.states, x.times)[:, REACH] for x in pairs)
    logs = np.log(abs(np.array([here, (one - other) / np.sqrt(moved.times - near.times)])))
    sizes, noises = logs[:, np.isfinite(logs).all(axis=0)]
    if len(sizes) < _LINEARISED / 2 or not sizes.std() > 0.5:
        return {}
    power = np.polyfit(sizes, noises, 1)[0]
    return {"units": np.exp(sizes.min(keepdims=True) - 2)} if power > _PROPORTIONAL else {}


def _course(scores: Scores, cold: Tracks, units: Floats | None, horizon: float) -> Floats:
    """Its times come in close pairs where the gap changes most, so a sudden change is sharp."""
    states, times = cold.particles.states, cold.particles.times
    gaps = np.nan_to_num(scores.gap(scores.values(states, times), REACH, units))
    changes = np.where(cold.is_first, gaps, np.diff(gaps, prepend=0)) * (cold.left > 0)
    instants, which = np.unique(times, return_inverse=True)
    rises = np.bincount(which, changes) / cold.is_first.sum()
    lengths = np.cumsum(abs(rises) * (instants > 0))
    lengths = lengths / (lengths[-1] + TINY) + instants / horizon
    rows = np.searchsorted(lengths, np.linspace(0, lengths[-1], forecast.ROWS // 2))
    rows = np.sort(np.r_[np.maximum(rows - 1, 0), rows, 0])
    return np.array([instants[rows], np.cumsum(rises)[rows]])


def _usual(changes: Floats) -> float:
    """The median size of those that are not 0, or else 1."""
    sizes = abs(changes[np.isfinite(changes) & (changes != 0)])
    return float(np.median(sizes)) if len(sizes) else 1.0


def _slopes(formula: fk.Formula, points: Floats) -> Floats:
    """Its gradient at each row."""
    *found, _ = formula.jacobian().evaluate(points.T)
    columns = [np.broadcast_to(each, len(points)) for each in found]
    return np.asarray(np.nan_to_num(np.column_stack(columns), posinf=0, neginf=0))


def _looking_ahead(
    model: forecast.LinearModel,
    scores: Scores,
    near: fk.Particles,
    problem: fk.Problem,
    blur: float,
) -> dict[str, Floats]:
    """The numbers for the forecast, and for a long state its directions."""
    states = near.states.reshape(len(near), -1)
    numbers = dict[str, Floats]()
    gaps = scores.gap(scores.values(near.states, near.times), REACH)
    centre = states.mean(axis=0)
    slope = forecast.regressed(states - centre, gaps - gaps.mean())
    line = np.append(slope, gaps.mean() - centre @ slope)[:, np.newaxis]
    if problem.horizon:
        forms = line
        slopes = [np.ones((1, 1))]
        previews = len(term.jumps) if (term := problem.dynamics.jumps) else 1
        if (parts := scores.parts) and (len(parts[1]) - 1) * previews <= _MOST_FORECASTS:
            forms = np.vstack([parts[1][:, :-1].T, parts[2] + parts[1][:, -1] * problem.horizon])
            faces = [each.formula for each in scores.sides.faces] if scores.sides else []
            slopes = [_slopes(x, states @ forms[:-1] + forms[-1]) for x in (parts[0], *faces)]
        numbers |= forecast.tabulate(model, forms, slopes, problem.horizon, blur / 2)
    if problem.at_horizon and problem.before is None and scores.parts:
        numbers["misfit"] = np.array([model.misfit])
    if problem.state_size > _MOST_COORDINATES:
        longest = problem.horizon or near.times.max() + model.in_steps
        lags = forecast.lags_of(longest, in_steps=model.in_steps)
        ahead = model.flows(line, lags)[:, :-1, 0]
        ahead /= np.linalg.norm(ahead, axis=1, keepdims=True) + TINY
        axes = [
            np.linalg.svd(x, full_matrices=False)[2][: _DIRECTIONS // 2]
            for x in (ahead, states - centre)
        ]
        numbers["directions"] = np.linalg.qr(
            np.resize(np.vstack(axes), (_DIRECTIONS, len(centre))).T
        )[0]
    return numbers
