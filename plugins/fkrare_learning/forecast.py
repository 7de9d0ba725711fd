"""Where the score is heading: its mean at a later time, in a linear model of the process.

In many dimensions the present score may say little, as when the noise enters far upstream of it.
But the forecast is linear in the state, and the probability hangs mostly on that one number.
"""

import itertools
import math
from collections.abc import Callable

import attrs
import numpy as np

import fkrare as fk
from fkrare_learning.kinds import Array, Floats, Numeric
from fkrare_learning.scores import Scores, rates_at, read

ROWS, _DIRECTIONS = 33, 10
"""The times in a table of forecasts, and the most directions that a long state is projected on."""
_SUBSTEPS = 8
"""Steps of the integration for each row of the table."""
_NEIGHBOURS, _JUMPS = 12, 4
"""Particles for the noise at one time, and jumps that are drawn from each."""
_RIDGE = 1e-8
"""It keeps a regression solvable if its inputs are collinear, and is too small to bias it."""
_LARGE, _FINENESS = 100, 8
"""Above so many coordinates Euler's method may be used, with so many steps in the model's shortest
time scale."""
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
        The times before the horizon at which the steps begin and end.
    gradients : array of shape (n + 1, coordinates, p)
        Those of the forecasts in the state, at each lag.
    shifts, covariances : arrays of shapes (n, p) and (n, p, p)
        What each step adds to the scores at the horizon.
    """

    wanted: Floats
    lags: Floats
    gradients: Floats
    shifts: Floats
    covariances: Floats


@attrs.frozen(eq=False)
class LinearModel:
    """In a unit of time the state moves by ``state @ matrix + offset``, plus noise.

    `matrix` and the noise's `covariance` have the shape (size, size). If `in_steps`, time is
    discrete, and otherwise this is an Ornstein-Uhlenbeck process.
    """

    matrix: Floats
    offset: Floats
    covariance: Floats
    in_steps: bool
    samples: tuple[Floats, Floats] | None = None
    """For noise that depends on the state: the particles' times, and the covariance at each."""

    @classmethod
    def of(
        cls, kernel: fk.Kernel, particles: fk.Particles, rng: np.random.Generator
    ) -> "LinearModel":
        """Fit it by least squares, near some running particles."""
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
    def of_jumps(cls, process: fk.JumpProcess, states: Floats, rates: Floats) -> "LinearModel":
        """The linear noise approximation, from states (n, size) and their rates (n, jumps)."""
        jumps, centre = process.jumps.reshape(-1, states.shape[1]), states.mean(axis=0)
        rates = np.nan_to_num(rates, posinf=0).clip(min=0)
        usual = rates.mean(axis=0)
        matrix = regressed(states - centre, (rates - usual) @ jumps)
        return cls(matrix, usual @ jumps - centre @ matrix, (jumps.T * usual) @ jumps, False)

    @classmethod
    def _of_chain(
        cls, kernel: fk.Kernel, particles: fk.Particles, states: Floats, rng: np.random.Generator
    ) -> "LinearModel":
        """By common random numbers: additive noise cancels between steps on the same draws."""
        seed, order = rng.integers(2**63), rng.permutation(len(states))
        moves, others = (
            kernel.step(each, 1, np.random.default_rng(seed)).states.reshape(states.shape) - starts
            for each, starts in ((particles, states), (particles[order], states[order]))
        )
        matrix = regressed(states - states[order], moves - others)
        noise = moves - states @ matrix
        return cls(matrix, noise.mean(axis=0), np.atleast_2d(np.cov(noise.T, ddof=0)), True)

    def covariances(self, times: Floats) -> Floats:
        """The noise's covariance at each time, from the particles nearest to that time.

        Multiplicative noise may grow tenfold on the way to the target, and the last deviations
        before the horizon would then be taken for far more than they are.
        """
        if self.samples is None:
            return self.covariance
        nearest = np.argsort(abs(times[:, np.newaxis] - self.samples[0]), axis=1, kind="stable")
        return np.array([self.samples[1][each[:_NEIGHBOURS]].mean(axis=0) for each in nearest])

    def along(self, parts: tuple[fk.Formula, Floats, Floats], states: Floats) -> "LinearModel":
        """The model with its noise at each of the `states` scaled to what a curved score feels."""
        if self.samples is None:
            return self
        gradients = _part_gradients(parts[0], states, *parts[1:]).T @ parts[1][:, :-1]
        own = np.einsum("ni,nij,nj->n", gradients, self.samples[1], gradients)
        usual = np.mean(np.sum(gradients @ self.covariance * gradients, axis=1)) or 1.0
        scaled = np.multiply.outer(own / usual, self.covariance)
        return attrs.evolve(self, samples=(self.samples[0], scaled))

    def noise_growth(self, gradient: Floats, horizon: float) -> float:
        """The noise along a gradient at the horizon over its mean on the way, and at least 1."""
        spreads = np.sqrt(gradient @ self.covariances(np.linspace(0, horizon, ROWS)) @ gradient)
        return (
            float(max(spreads[-1] / spreads.mean(), 1))
            if np.ndim(spreads) and spreads.any()
            else 1.0
        )

    def damped(self, duration: float) -> "LinearModel":
        """Damped, if need be, so that nothing grows by more than e^2 in that time."""
        values = np.linalg.eigvals(self.matrix)
        growth = np.max(abs(1 + values) - 1 if self.in_steps else values.real)
        excess, unit = max(growth - 2 / duration, 0.0), np.eye(len(values))
        if self.in_steps:
            return attrs.evolve(self, matrix=(unit + self.matrix) / (1 + excess) - unit)
        return attrs.evolve(self, matrix=self.matrix - excess * unit)

    def course(self, gradients: Floats, horizon: float) -> Course:
        """Integrate back from the horizon, for scores with these gradients of shape (size, p).

        The table gets `ROWS` lags whose square roots are evenly spaced, so they are densest near
        the horizon, where h changes fastest.
        """
        lags = horizon * np.linspace(0, 1, _SUBSTEPS * (ROWS - 1) + 1) ** 2
        lags = np.unique(lags.round()) if self.in_steps else lags
        lengths = np.diff(lags)[:, np.newaxis]
        later = np.array([*itertools.accumulate(lengths[:, 0], self.carried, initial=gradients)])
        rows = later[:-1].transpose(0, 2, 1)
        spreads = rows @ self.covariances(horizon - lags[:-1]) @ later[:-1]
        steps = lengths * (rows @ self.offset), lengths[:, np.newaxis] * spreads
        return Course(horizon * np.linspace(0, 1, ROWS) ** 2, lags, later, *steps)

    def carried(self, gradient: Floats, duration: float) -> Floats:
        """The gradient of a score's forecast a duration earlier: ``expm(matrix * duration) @ it``.

        This solves the model's adjoint equation. A chain has a power of its step in place of expm.
        """
        if len(gradient) > _LARGE and not self.in_steps:
            # A few steps of Euler's method on the gradient cost less than a power of the matrix.
            steps = math.ceil(_FINENESS * duration * np.linalg.norm(self.matrix, 1))
            if steps < len(gradient):
                for _ in range(steps):
                    gradient = gradient + self.matrix @ gradient * (duration / steps)
                return np.clip(gradient, -_LARGEST, _LARGEST)
        # The exponential is taken as (1 + A / 1024) ** 1024, which is ten squarings.
        steps = round(duration) if self.in_steps else 1024
        step = np.eye(len(gradient)) + self.matrix * (1 if self.in_steps else duration / steps)
        earlier: Floats = np.clip(
            np.nan_to_num(np.linalg.matrix_power(step, steps) @ gradient), -_LARGEST, _LARGEST
        )
        return earlier


def regressed(inputs: Floats, outputs: Floats) -> Floats:
    """The least-squares matrix from centred inputs to the outputs. A constant input gets 0."""
    scale = np.sqrt(np.mean(inputs * inputs, axis=0))
    inputs = inputs * (inverse := 1 / np.where(scale > 1e-9 * scale.max(), scale, math.inf))
    gram = inputs.T @ inputs + _RIDGE * len(inputs) * np.eye(len(scale))
    return (np.linalg.solve(gram, inputs.T @ outputs).T * inverse).T


def _moments(
    problem: fk.Problem, state: Array, time: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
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


def blank(scores: Scores, size: int, rows: int) -> Floats:
    """A table in the shape that `tabulate` gives."""
    return np.zeros((rows, 1 + (1 + size) * (len(scores.parts[1]) if scores.parts else 1)))


def tabulate(
    course_of: Callable[[Floats, float], Course],
    scores: Scores,
    states: Floats,
    gradient: Floats,
    horizon: float,
    blur: float,
) -> Floats:
    """The table of forecasts, with a row for each of the course's times, from the horizon back.

    A row has what to add to a gap with this `gradient` for its forecast: a constant, 1 over the
    forecast's deviation near the `states`, and weights of the state. That deviation is kept above
    `blur`. For a curved target there are constants and weights for each of the score's linear
    parts, and the score is taken of their forecasts, so that all its sides are seen alike.
    """
    added: tuple[Numeric, Numeric]
    if scores.parts:
        outer, matrix, vector = scores.parts
        of_parts, course = (
            _part_gradients(outer, states, matrix, vector),
            course_of(matrix[:, :-1].T, horizon),
        )
        shares = of_parts @ of_parts.T / len(states)
        added = np.outer(horizon - course.lags, matrix[:, -1]) + vector, 0.0
    else:
        course, shares, added = (
            course_of(gradient[:, np.newaxis], horizon),
            np.ones(1),
            (0.0, -gradient),
        )
    # The forecast's variance and its shifts are sums over the steps that are still to come.
    steps = np.column_stack([np.sum(course.covariances * shares, axis=(1, 2)), course.shifts])
    totals = np.cumsum(np.pad(steps, ((1, 0), (0, 0))), axis=0)
    weights = (course.gradients.transpose(0, 2, 1) + added[1]).reshape(len(totals), -1)
    columns = *(totals[:, 1:] + added[0]).T, 1 / np.sqrt(totals[:, 0] + blur**2), *weights.T
    return np.stack([np.interp(course.wanted, course.lags, each) for each in columns], axis=1)


def _part_gradients(outer: fk.Formula, states: Floats, matrix: Floats, vector: Floats) -> Floats:
    """The derivatives of a score in each of its linear parts, in the shape (parts, states)."""
    parts = states @ matrix[:, :-1].T + vector
    found = outer.jacobian().evaluate(parts.T)[:-1]
    gradients = np.stack([np.broadcast_to(1.0 * each, len(states)) for each in found])
    return np.where(np.isfinite(gradients), gradients, 0.0)


def directions(model: LinearModel, gradient: Floats, duration: float, states: Floats) -> Floats:
    """Orthonormal columns to project a long state on.

    They span the gradients of the forecasts at several lags, and then the states' principal axes.
    """
    lags = duration * 0.25 ** np.arange(5)
    gradients = np.array([gradient, *(model.carried(gradient, lag) for lag in lags)])
    gradients /= np.linalg.norm(gradients, axis=1, keepdims=True) + 1e-300
    axes = np.linalg.svd(states - states.mean(axis=0), full_matrices=False)[2]
    columns = np.vstack([gradients, axes, np.eye(_DIRECTIONS, len(gradient))])[:_DIRECTIONS].T
    return np.linalg.qr(columns)[0]


def count_of_directions(problem: fk.Problem) -> int:
    """At the horizon the forecast is nearly all that counts, and more would only add noise."""
    return 2 if problem.at_horizon else _DIRECTIONS
