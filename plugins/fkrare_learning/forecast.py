"""Where the score is heading: its mean at a later time, in a linear model of the process.

In many dimensions the present score may say little, as when the noise enters far upstream of it.
But the forecast is linear in the state, and the probability hangs mostly on that one number.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare_learning.scores import Scores, rates_at, read

ROWS, _DIRECTIONS = 33, 10
_SUBSTEPS = 8
"""To each row of the table."""
_NEIGHBOURS, _JUMPS = 12, 4
"""Particles for the noise at one time, and jumps that are drawn from each."""
_RIDGE = 1e-8
_LARGE, _FINENESS = 100, 8
"""Coordinates; and steps for each of the model's shortest times."""
_LARGEST = 1e30
"""An unstable model's forecasts are cut off here. They are then useless, but harmless."""


@attrs.frozen(eq=False)
class Course:
    """How the forecasts of p linear scores are made, going back from the horizon in n steps.

    Attributes
    ----------
    wanted : array
        The times before the horizon that the table has rows for.
    lags : array of shape (n + 1,)
    slopes : array of shape (n + 1, coordinates, p)
        Of the forecasts in the state.
    shifts, covariances : arrays of shapes (n, p) and (n, p, p)
        What each step adds to the scores at the horizon.
    """

    wanted: Any
    lags: Any
    slopes: Any
    shifts: Any
    covariances: Any


@attrs.frozen(eq=False)
class LinearModel:
    """In a unit of time the state moves by ``state @ matrix + offset``, with that covariance."""

    matrix: Any
    offset: Any
    covariance: Any
    in_steps: bool
    samples: tuple[Any, Any] | None = None
    """For noise that depends on the state: the particles' times, and the covariance at each."""

    @classmethod
    def of(
        cls, kernel: fk.Kernel, particles: fk.Particles, rng: np.random.Generator
    ) -> "LinearModel":
        """By least squares, near some running particles."""
        problem, states = kernel.problem, particles.states.reshape(len(particles), -1)
        if problem.process.discrete_time:
            return cls._of_chain(kernel, particles, states, rng)
        if isinstance(problem.process, fk.JumpProcess):
            rates = read(problem, problem.process.functions()["rates"])
            return cls.of_jumps(
                problem.process, states, rates_at(rates, particles.states, particles.times)
            )
        moments = [
            _moments(problem, x, t, rng)
            for x, t in zip(particles.states, particles.times, strict=True)
        ]
        drifts, centre = np.array([each[0] for each in moments]), states.mean(axis=0)
        matrix = regressed(states - centre, drifts - drifts.mean(axis=0))
        covariance = np.mean([each[1] for each in moments], axis=0)
        noise = getattr(getattr(problem.process, "free", problem.process), "noise", None)
        samples = (particles.times, np.array([x[1] for x in moments])) if callable(noise) else None
        return cls(matrix, drifts.mean(axis=0) - centre @ matrix, covariance, False, samples)

    @classmethod
    def of_jumps(cls, process: fk.JumpProcess, states: Any, rates: Any) -> "LinearModel":
        """From flat states, and a row of rates for each."""
        jumps, centre = process.jumps.reshape(-1, states.shape[1]), states.mean(axis=0)
        rates = np.nan_to_num(rates, posinf=0).clip(min=0)
        usual = rates.mean(axis=0)
        matrix = regressed(states - centre, (rates - usual) @ jumps)
        return cls(matrix, usual @ jumps - centre @ matrix, (jumps.T * usual) @ jumps, False)

    @classmethod
    def _of_chain(
        cls, kernel: fk.Kernel, particles: fk.Particles, states: Any, rng: Any
    ) -> "LinearModel":
        """Two steps from different states on the same draws differ by no additive noise."""
        seed, order = rng.integers(2**63), rng.permutation(len(states))
        moves, others = (
            kernel.step(each, 1, np.random.default_rng(seed)).states.reshape(states.shape) - starts
            for each, starts in ((particles, states), (particles[order], states[order]))
        )
        matrix = regressed(states - states[order], moves - others)
        noise = moves - states @ matrix
        return cls(matrix, noise.mean(axis=0), np.atleast_2d(np.cov(noise.T, ddof=0)), True)

    def covariances(self, times: Any) -> Any:
        """One for each time, from the particles nearest to it.

        Multiplicative noise may grow tenfold on the way to the target, and the last deviations
        before the horizon would then be taken for far more than they are.
        """
        if self.samples is None:
            return self.covariance
        nearest = np.argsort(abs(times[:, np.newaxis] - self.samples[0]), axis=1, kind="stable")
        return np.array([self.samples[1][each[:_NEIGHBOURS]].mean(axis=0) for each in nearest])

    def along(self, parts: tuple[fk.Formula, Any, Any], states: Any) -> "LinearModel":
        """With the noise at each of its `states` only as large as a curved score finds it."""
        if self.samples is None:
            return self
        slopes = _slopes(parts[0], states, *parts[1:]).T @ parts[1][:, :-1]
        own = np.einsum("ni,nij,nj->n", slopes, self.samples[1], slopes)
        usual = np.mean(np.sum(slopes @ self.covariance * slopes, axis=1)) or 1.0
        scaled = np.multiply.outer(own / usual, self.covariance)
        return attrs.evolve(self, samples=(self.samples[0], scaled))

    def swelling(self, slope: Any, horizon: float) -> float:
        """The noise along a slope at the horizon, over its mean on the way, if that is more."""
        spreads = np.sqrt(slope @ self.covariances(np.linspace(0, horizon, ROWS)) @ slope)
        return (
            float(max(spreads[-1] / spreads.mean(), 1))
            if np.ndim(spreads) and spreads.any()
            else 1.0
        )

    def tamed(self, duration: float) -> "LinearModel":
        """Damped, if need be, so that nothing grows by more than e^2 in that time."""
        values = np.linalg.eigvals(self.matrix)
        growth = np.max(abs(1 + values) - 1 if self.in_steps else values.real)
        excess, unit = max(growth - 2 / duration, 0.0), np.eye(len(values))
        if self.in_steps:
            return attrs.evolve(self, matrix=(unit + self.matrix) / (1 + excess) - unit)
        return attrs.evolve(self, matrix=self.matrix - excess * unit)

    def course(self, slopes: Any, horizon: float) -> Course:
        """For `ROWS` times before the horizon, whose roots are evenly spaced."""
        lags = horizon * np.linspace(0, 1, _SUBSTEPS * (ROWS - 1) + 1) ** 2
        lags = np.unique(lags.round()) if self.in_steps else lags
        lengths = np.diff(lags)[:, np.newaxis]
        later = np.array([*itertools.accumulate(lengths[:, 0], self.carried, initial=slopes)])
        rows = later[:-1].transpose(0, 2, 1)
        spreads = rows @ self.covariances(horizon - lags[:-1]) @ later[:-1]
        steps = lengths * (rows @ self.offset), lengths[:, np.newaxis] * spreads
        return Course(horizon * np.linspace(0, 1, ROWS) ** 2, lags, later, *steps)

    def carried(self, slope: Any, duration: float) -> Any:
        """If a score's slope in the state is this, its forecast's slope a duration earlier."""
        if len(slope) > _LARGE and not self.in_steps:
            # A few steps of Euler's method on the slope cost less than a power of the matrix.
            steps = math.ceil(_FINENESS * duration * np.linalg.norm(self.matrix, 1))
            if steps < len(slope):
                for _ in range(steps):
                    slope = slope + self.matrix @ slope * (duration / steps)
                return np.clip(slope, -_LARGEST, _LARGEST)
        steps = round(duration) if self.in_steps else 1024
        step = np.eye(len(slope)) + self.matrix * (1 if self.in_steps else duration / steps)
        return np.clip(
            np.nan_to_num(np.linalg.matrix_power(step, steps) @ slope), -_LARGEST, _LARGEST
        )


def regressed(inputs: Any, outputs: Any) -> Any:
    """The matrix that takes centred inputs nearest to the outputs. A constant input gets 0."""
    scale = np.sqrt(np.mean(inputs * inputs, axis=0))
    inputs = inputs * (inverse := 1 / np.where(scale > 1e-9 * scale.max(), scale, math.inf))
    gram = inputs.T @ inputs + _RIDGE * len(inputs) * np.eye(len(scale))
    return (np.linalg.solve(gram, inputs.T @ outputs).T * inverse).T


def _moments(problem: fk.Problem, state: Any, time: float, rng: Any) -> tuple[Any, Any]:
    """The drift and the covariance. A process of a plugin's own is taken to stand still."""
    process, size = getattr(problem.process, "free", problem.process), problem.state_size
    if not isinstance(process, fk.Diffusion):
        return np.zeros(size), np.zeros((size, size))
    drift, noise = (problem.evaluate(each, state, time) for each in (process.drift, process.noise))
    if noise.ndim < 2 or np.ndim(state) == 2:
        noise = np.diag(np.broadcast_to(noise.ravel(), size))
    drift, covariance = np.broadcast_to(drift.ravel(), size), noise @ noise.T
    whole = problem.process
    if isinstance(whole, fk.JumpDiffusion) and (rate := problem.evaluate(whole.rate, state, time)):
        jump = problem.bound(whole.jump)
        moves = np.array([np.ravel(jump.evaluate(state, time, rng) - state) for _ in range(_JUMPS)])
        return drift + rate * moves.mean(axis=0), covariance + rate * moves.T @ moves / _JUMPS
    return drift, covariance


def blank(scores: Scores, size: int, rows: int) -> Any:
    """A table in the shape that `tabulate` gives."""
    return np.zeros((rows, 1 + (1 + size) * (len(scores.parts[1]) if scores.parts else 1)))


def tabulate(
    course_of: Callable[[Any, float], Course],
    scores: Scores,
    states: Any,
    slope: Any,
    horizon: float,
    blur: float,
) -> Any:
    """A row for each time that the course wants, from the horizon back.

    A row has what to add to a gap of this `slope` for its forecast: a constant, 1 over the
    forecast's deviation near the `states`, and weights of the state. That deviation is kept above
    `blur`. For a curved target there are constants and weights for each of the score's linear
    parts, and the score is taken of their forecasts, so that all its sides are seen alike.
    """
    if scores.parts:
        outer, matrix, vector = scores.parts
        of_parts, course = (
            _slopes(outer, states, matrix, vector),
            course_of(matrix[:, :-1].T, horizon),
        )
        shares = of_parts @ of_parts.T / len(states)
        added = np.outer(horizon - course.lags, matrix[:, -1]) + vector, 0.0
    else:
        course, shares, added = course_of(slope[:, np.newaxis], horizon), np.ones(1), (0.0, -slope)
    steps = np.column_stack([np.sum(course.covariances * shares, axis=(1, 2)), course.shifts])
    totals = np.cumsum(np.pad(steps, ((1, 0), (0, 0))), axis=0)
    weights = (course.slopes.transpose(0, 2, 1) + added[1]).reshape(len(totals), -1)
    columns = *(totals[:, 1:] + added[0]).T, 1 / np.sqrt(totals[:, 0] + blur**2), *weights.T
    return np.stack([np.interp(course.wanted, course.lags, each) for each in columns], axis=1)


def _slopes(outer: fk.Formula, states: Any, matrix: Any, vector: Any) -> Any:
    """Of a score in each of its parts, with a column for each state."""
    parts = states @ matrix[:, :-1].T + vector
    found = outer.jacobian().evaluate(parts.T)[:-1]
    slopes = np.stack([np.broadcast_to(1.0 * each, len(states)) for each in found])
    return np.where(np.isfinite(slopes), slopes, 0.0)


def directions(model: LinearModel, slope: Any, duration: float, states: Any) -> Any:
    """Orthonormal columns: the slopes of forecasts at several lags, and the paths' main axes."""
    lags = duration * 0.25 ** np.arange(5)
    slopes = np.array([slope, *(model.carried(slope, lag) for lag in lags)])
    slopes /= np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
    axes = np.linalg.svd(states - states.mean(axis=0), full_matrices=False)[2]
    columns = np.vstack([slopes, axes, np.eye(_DIRECTIONS, len(slope))])[:_DIRECTIONS].T
    return np.linalg.qr(columns)[0]


def count_of_directions(problem: fk.Problem) -> int:
    """At the horizon the forecast is nearly all that counts, and more would only add noise."""
    return 2 if problem.at_horizon else _DIRECTIONS
