"""Where the score is heading: its value at the horizon, in a linear model of the process.

In many dimensions the present score may say little, as when the noise enters far upstream of it.
The probability then hangs mostly on the forecast, and on how many deviations that is short.
"""

import math
from collections.abc import Mapping

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Array, Floats, Numeric
from fkrare_learning.kinds import ROUND_OFF, TINY
from fkrare_learning.scores import read, values_at

ROWS, RANK = 65, 6
"""The times in a table of forecasts, and the matrices that the forecasts at all times combine."""
_RIDGE = 1e-8
"""It keeps a regression solvable if its inputs are collinear, and is too small to bias it."""


@attrs.frozen(eq=False)
class LinearModel:
    """In a unit of time ``[*state, 1]`` moves by itself times `matrix`, plus noise.

    If `in_steps` time is discrete, and otherwise this is an Ornstein-Uhlenbeck process. `misfit` is
    the share of the differences between the process's steps that it does not explain, up to 1.
    """

    matrix: Floats
    covariance: Floats
    in_steps: bool
    misfit: float

    @classmethod
    def of(cls, kernel: fk.Kernel, near: fk.Particles, rng: np.random.Generator) -> "LinearModel":
        """Fit it by least squares, near some running particles."""
        problem = kernel.problem
        states = near.states.reshape(len(near), -1)
        process = problem.process
        others = rng.permutation(len(near))
        unevenness = 0.0
        if process.discrete_time:
            # With common random numbers, additive noise cancels between two steps.
            seed = rng.integers(2**63)
            moves, elsewhere = (
                (kernel.step(each, 1, np.random.default_rng(seed)).states - each.states).reshape(
                    states.shape
                )
                for each in (near, near[others])
            )
        else:
            moves, covariance, spreads = _moments(problem, near.states, _times(problem, near))
            elsewhere = moves[others]
            unevenness = _share(spreads - spreads[others], spreads)
        differences = np.nan_to_num(moves - elsewhere)
        slopes = regressed(states - states[others], differences)
        misfit = _share(differences - (states - states[others]) @ slopes, differences)
        rest = np.nan_to_num(moves - states @ slopes)
        if process.discrete_time:
            covariance = np.atleast_2d(np.cov(rest.T))
        matrix = np.pad(np.vstack([slopes, rest.mean(axis=0)]), ((0, 0), (0, 1)))
        return cls(matrix, covariance, process.discrete_time, min(misfit + unevenness, 1.0))

    def flows(self, forms: Floats, lags: Floats) -> Floats:
        """For linear forms of ``[*state, 1]``, as columns, their forecasts at increasing lags.

        Whatever grows in the model is damped, since the process itself is taken to stay bounded.
        """
        from scipy.linalg import expm  # slow to import

        unit = np.eye(len(self.matrix))
        values = np.linalg.eigvals(self.matrix[:-1, :-1])
        growth = np.max(abs(1 + values) - 1 if self.in_steps else values.real)
        matrix = self.matrix - max(growth - 2 / lags[-1], 0.0) * (
            unit - np.outer(unit[-1], unit[-1])
        )
        found = []
        for gap in np.diff(lags, prepend=0):
            step = (
                np.linalg.matrix_power(unit + matrix, int(gap))
                if self.in_steps
                else expm(gap * matrix)
            )
            found.append(forms := step @ forms)
        return np.array(found)


def _share(part: Floats, whole: Floats) -> float:
    return float(np.nan_to_num(np.linalg.norm(part) / (np.linalg.norm(whole) + TINY), nan=1.0))


def regressed(inputs: Floats, outputs: Floats) -> Floats:
    """The least-squares matrix from centred inputs to the outputs. A constant input gets 0."""
    scale = np.sqrt(np.mean(inputs * inputs, axis=0))
    inputs = inputs * (inverse := 1 / np.where(scale > ROUND_OFF * scale.max(), scale, math.inf))
    gram = inputs.T @ inputs + _RIDGE * len(inputs) * np.eye(len(scale))
    return (np.linalg.solve(gram, inputs.T @ outputs).T * inverse).T


def _times(problem: fk.Problem, near: fk.Particles) -> Floats:
    """Even ones, since a path's own crowd where a rate is large, and it may be infinite there."""
    if not problem.horizon:
        return near.times
    return problem.horizon * (np.arange(len(near)) + 0.5) / len(near)


def _moments(problem: fk.Problem, states: Floats, times: Floats) -> tuple[Floats, Floats, Floats]:
    """The drift at each, the mean covariance, and the variances at each.

    A process of a plugin's own stands still.
    """
    size = problem.state_size
    if term := problem.dynamics.all_jumps:
        jumps = term.jumps
        rates = values_at(read(problem, term.rates), states, times)
        return rates @ jumps, (jumps.T * rates.mean(axis=0)) @ jumps, rates @ jumps**2
    drifts, variances = np.zeros((2, len(states), size))
    covariance = np.zeros((size, size))
    if (motion := problem.dynamics.diffusion) is None:
        return drifts, covariance, variances
    for k, (state, time) in enumerate(zip(states, times, strict=True)):
        noise = motion.as_matrix(problem.evaluate(motion.noise, state, time), problem.state_shape)
        drifts[k] = problem.evaluate(motion.drift, state, time).ravel()
        covariance += noise @ noise.T / len(states)
        variances[k] = np.sum(noise * noise, axis=1)
    return drifts, covariance, variances


def lags_of(duration: float, *, in_steps: bool) -> Floats:
    """Their square roots are evenly spaced, so they are densest where h changes fastest."""
    lags = duration * np.linspace(0, 1, ROWS) ** 2
    return np.unique(lags.round()) if in_steps else lags


def tabulate(
    model: LinearModel, forms: Floats, slopes: list[Floats], horizon: float, blur: float
) -> dict[str, Floats]:
    """The numbers that `forecasts` reads.

    `forms` has a column for each linear part of the score. `slopes` has an array for the score and
    one for each of its sides, whose rows are the derivatives in those parts at some states. No
    deviation of the score is taken to be below `blur`, and those of the sides are blurred alike.
    """
    lags = lags_of(horizon, in_steps=model.in_steps)
    flows = model.flows(forms, lags)
    variances = np.column_stack([_variances(model, flows, lags, each) for each in slopes])
    shortest = variances[1] + TINY
    precisions = (variances + blur**2 * shortest / shortest[0]) ** -0.5
    left, sizes, right = np.linalg.svd(flows.reshape(len(lags), -1), full_matrices=False)
    columns = np.pad((left * sizes)[:, :RANK], ((0, 0), (0, max(RANK - len(sizes), 0))))
    bases = np.resize(right, (RANK, *forms.shape)).transpose(1, 0, 2).reshape(len(forms), -1)
    table = np.column_stack([lags, columns, precisions])
    return {"table": table[np.minimum(np.arange(ROWS), len(lags) - 1)].T.copy(), "bases": bases}


def _variances(model: LinearModel, flows: Floats, lags: Floats, slopes: Floats) -> Floats:
    """Those of a function of the parts, at each lag."""
    felt = flows[:, :-1] @ np.linalg.qr(slopes / math.sqrt(len(slopes)))[1].T
    rates = np.sum(felt * (model.covariance @ felt), axis=(1, 2))
    # A chain's last draw is felt at the lag 0, so its sum stops one step short of the integral.
    gaps = np.diff(lags)
    added = (gaps + model.in_steps) * rates[:-1] / 2 + (gaps - model.in_steps) * rates[1:] / 2
    return np.cumsum([0, *added])


def interpolated(table: Array, point: Numeric) -> list[Array]:
    """A table's later rows at a point, from their values at the `ROWS` points in its first."""
    row = np.minimum(np.searchsorted(table[0, 1:], point), ROWS - 2)
    low, high = ([fk.Twist.taken(each, row + k) for each in table] for k in (0, 1))
    share = np.minimum((point - low[0]) / (high[0] - low[0] + TINY), 1.0)
    return [a + share * (b - a) for a, b in zip(low[1:], high[1:], strict=True)]


def forecasts(states: Array, lag: Numeric, numbers: Mapping[str, Array]) -> tuple[Array, Array]:
    """The forecasts (n, parts) of the score's linear parts, and 1 over each of the deviations."""
    row = np.stack(interpolated(numbers["table"], lag), axis=-1)
    bases = numbers["bases"]
    row = np.reshape(row, (-1, len(numbers["table"]) - 1))
    terms = np.reshape(states @ bases[:-1] + bases[-1], (len(states), RANK, -1))
    return np.sum(terms * row[:, :RANK, np.newaxis], axis=1), row[:, RANK:]
