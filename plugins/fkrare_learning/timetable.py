"""A linear model that changes with time, for a jump process that has a `clock`."""

import contextlib

import attrs
import numpy as np

import fkrare as fk
from fkrare_learning.clock import scheduled
from fkrare_learning.forecast import Course, LinearModel, regressed
from fkrare_learning.kinds import Array, Floats, Readable
from fkrare_learning.scores import rates_at, read

_SUBSTEPS = 4
"""Steps of the integration between two knots of the clock."""


@attrs.frozen(eq=False)
class Timetable:
    """At each time it is fitted to the same `states`, and its growth is cut by `damping`."""

    problem: fk.Problem
    knots: Floats
    states: Array
    damping: float
    rng: np.random.Generator

    def course(self, gradients: Floats, horizon: float) -> Course:
        """As `LinearModel.course`, but with a model for each interval between knots, and resets."""
        count = len(self.knots) - 1
        places = np.linspace(count, 0, _SUBSTEPS * count + 1)
        times = np.interp(places, np.arange(count + 1), self.knots)
        rates, resets = read(self.problem, self.problem.process.functions()["rates"]), self._resets
        later, spreads, shifts = [gradients], [], []
        for number, length in enumerate(-np.diff(times)):
            gradient = later[-1]
            if not number % _SUBSTEPS:
                model = self._at(rates, times[number + _SUBSTEPS // 2])
            if due := resets.get(times[number]):
                change = self._changed(due, times[number])
                later.append(change.carried(gradient, 1))
                covariance, offset = change.covariance, change.offset
            else:
                later.append(model.carried(gradient, length))
                # The step's noise and drift are weighed by the gradient at its middle.
                gradient = (gradient + later[-1]) / 2
                covariance, offset = length * model.covariance, length * model.offset
            spreads.append(gradient.T @ covariance @ gradient)
            shifts.append(offset @ gradient)
        lags = horizon - times
        return Course(lags[::_SUBSTEPS], lags, np.array(later), np.array(shifts), np.array(spreads))

    @property
    def _resets(self) -> dict[float, list[fk.Reset]]:
        found: dict[float, list[fk.Reset]] = {}
        for reset, time in scheduled(self.problem):
            found.setdefault(time, []).append(reset)
        return found

    def _at(self, rates: Readable, time: float) -> LinearModel:
        """The model at one time, damped about the states' mean so that their drift is kept."""
        assert isinstance(self.problem.process, fk.JumpProcess)
        flat = self.states.reshape(len(self.states), -1)
        found = rates_at(rates, self.states, np.full(len(flat), time))
        model = LinearModel.of_jumps(self.problem.process, flat, found)
        matrix = model.matrix - self.damping * np.eye(flat.shape[1])
        offset = model.offset + self.damping * flat.mean(axis=0)
        return attrs.evolve(model, matrix=matrix, offset=offset)

    def _changed(self, resets: list[fk.Reset], time: float) -> LinearModel:
        """What the resets at one time do to the state, as one step of a linear chain."""
        flat = self.states.reshape(len(self.states), -1)
        moves = np.zeros_like(flat)
        for reset in resets:
            function = self.problem.bound(reset.to) if callable(reset.to) else None
            for move, state in zip(moves, self.states, strict=True):
                # The state is from another time, so the function need not be defined there.
                with contextlib.suppress(Exception):
                    new = function.evaluate(state, time, self.rng) if function else reset.to
                    move += np.ravel(new - state)
        matrix = regressed(flat - flat.mean(axis=0), moves)
        noise = moves - flat @ matrix
        return LinearModel(matrix, noise.mean(axis=0), np.atleast_2d(np.cov(noise.T, ddof=0)), True)
