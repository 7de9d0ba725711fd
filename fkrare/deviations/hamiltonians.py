"""How fast ``E exp(slope @ X)`` grows from a state: the Hamiltonian of a process."""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from fkrare.compiler.differentiation import differentiate
from fkrare.errors import ProblemError
from fkrare.problems.diffusions import Diffusion
from fkrare.problems.numbers import Floats
from fkrare.problems.problem import Problem
from fkrare.problems.processes import Chain, JumpProcess
from fkrare.problems.reflected import ReflectedBrownianMotion

_MAX_PHASES = 200


class Hamiltonian(ABC):
    """``H(state, slope)``, per unit of time or per step, in the problem's own units.

    An importance U comes from a subsolution if ``dU/dt + H(x, grad U) <= 0``.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._shape = problem.state_shape

    def __call__(self, state: Any, slope: Any, time: float = 0.0) -> float:
        vectors = np.ravel(state).astype(float), np.ravel(slope).astype(float)
        if not len(vectors[0]) == len(vectors[1]) == math.prod(self._shape):
            raise ProblemError("The state and the slope must each be as long as `start`.")
        return self.value(*vectors, time)

    @abstractmethod
    def value(self, state: Floats, slope: Floats, time: float) -> float:
        """On flat vectors. On a wall of the state space, it is for moving along the wall."""

    def _evaluate(self, function: Any, state: Floats, time: float) -> Floats:
        return self.problem.evaluate(
            function, state.reshape(self._shape) if self._shape else float(state[0]), time
        )


def hamiltonian(problem: Problem) -> Hamiltonian:
    """That of a jump process, modulated or not, a diffusion, or a chain with Gaussian steps."""
    if isinstance(problem.process, JumpProcess):
        if problem.process.resets or problem.depends_on_time(problem.process.rates):
            raise ProblemError("No Hamiltonian is known for jumps with resets or rates in `t`.")
        return Jumps(problem)
    if isinstance(problem.process, ReflectedBrownianMotion):
        return Reflected(problem)
    if isinstance(problem.process, Diffusion) and problem.process.walls:
        raise ProblemError("No Hamiltonian is known for a diffusion with walls.")
    if isinstance(problem.process, Diffusion | Chain):
        return Gaussian(problem)
    raise ProblemError(f"No Hamiltonian is known for a {type(problem.process).__name__}.")


class Gaussian(Hamiltonian):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._step_slopes = functools.cache(lambda size: differentiate(self._step, (size,)))
        if isinstance(problem.process, Chain):
            self._function = problem.bound(problem.process.step)

    def value(self, state: Floats, slope: Floats, time: float) -> float:
        drift, covariance = self.moments(state, time)
        return float(slope @ drift + slope @ covariance @ slope / 2)

    def moments(self, state: Floats, time: float = 0.0) -> tuple[Floats, Floats]:
        """The mean and the covariance of the increment."""
        process = self.problem.process
        if isinstance(process, Diffusion):
            drift, noise = (self._evaluate(f, state, time) for f in (process.drift, process.noise))
            mixes = noise.ndim == 2 and len(self._shape) < 2
            noise = noise if mixes else np.diag(np.broadcast_to(noise.ravel(), len(state)))
            return np.broadcast_to(drift.ravel(), len(state)), noise @ noise.T
        centre, _, noise = self._linearised(state, time)
        probe = 2.7 * np.cos(np.arange(noise.shape[1]) + 2.0)
        for draws in (probe, -probe):
            found = self._step(np.append(state, draws), time)
            if not np.allclose(found - centre, noise @ draws, 1e-6, 1e-9 * np.abs(centre).max()):
                raise _not_gaussian()
        return centre - state, noise @ noise.T

    def drift_matrix(self, state: Floats) -> Floats:
        """The derivatives of the increment's mean."""
        process, size = self.problem.process, len(state)
        if not isinstance(process, Diffusion):
            return self._linearised(state, 0.0)[1] - np.eye(size)
        if not callable(process.drift):
            return np.zeros((size, size))
        slopes = differentiate(self.problem.bound(process.drift), self._shape)(state, 0.0, 1.0)
        return np.reshape(slopes, (size, -1))[:, :-1]

    def _linearised(self, state: Floats, time: float) -> tuple[Floats, Floats, Floats]:
        """A chain's next state at draws of 0, with its derivatives in the state and the draws."""
        script = _ScriptedNormals(np.zeros(1))
        centre = self._moved(state, time, script)
        point = np.append(state, np.zeros(script.drawn))
        slopes = self._step_slopes(len(point))(point, time, 1.0)
        return centre, slopes[:, : len(state)], slopes[:, len(state) : -1]

    def _step(self, point: Floats, t: float) -> Floats:
        """From a state, followed by the normal draws to make there."""
        size = math.prod(self._shape)
        return self._moved(point[:size], t, _ScriptedNormals(np.append(point[size:], 0.0)))

    def _moved(self, state: Floats, time: float, rng: Any) -> Floats:
        given = state.reshape(self._shape).copy() if self._shape else float(state[0])
        return np.ravel(self._function.call(given, int(time), rng))


class Reflected(Hamiltonian):
    def value(self, state: Floats, slope: Floats, time: float) -> float:
        """Along a face the slope across it is free, and the face's push must not raise it."""
        process, walls = self.problem.process, np.flatnonzero(state <= 0).tolist()
        assert isinstance(process, ReflectedBrownianMotion)
        pushes = process.reflection[:, walls] / np.diag(process.reflection)[walls]
        pushes = pushes * np.abs(process.drift).max()

        def growths(tilt: Floats) -> Floats:
            inside = tilt @ process.drift + tilt @ process.covariance @ tilt / 2
            return np.array([inside, *tilt @ pushes])

        unit = np.abs(np.linalg.solve(process.covariance, process.drift) @ process.drift) or 1.0
        return _best_across(walls, slope, growths, float(unit))


def _best_across(
    walls: list[int], slope: Floats, growths: Callable[[Floats], Floats], unit: float
) -> float:
    """The least, over the slopes across the walls, of the largest of some rates of growth."""
    from scipy.optimize import minimize

    def at(unknowns: Floats) -> Floats:
        tilt = slope.copy()
        tilt[walls] = unknowns[:-1]
        return growths(tilt)

    best = np.append(np.zeros(len(walls)), 1.0)
    if walls:
        constraints = {"type": "ineq", "fun": lambda u: u[-1] - at(u) / unit}
        best = minimize(lambda u: u[-1], best, constraints=constraints, method="SLSQP", tol=1e-12).x
    return float(at(best).max())


class _ScriptedNormals:
    """Stands in for a Generator, to find how a step depends on its normal draws.

    The last value is given again once the others have run out.
    """

    def __init__(self, values: Floats) -> None:
        self._values, self.drawn = values, 0

    def standard_normal(self, size: Any = None) -> Any:
        first, shape = self.drawn, np.broadcast_shapes(() if size is None else size)
        self.drawn += math.prod(shape)
        places = np.minimum(np.arange(first, self.drawn), len(self._values) - 1)
        return self._values[places].reshape(shape)[()]

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        size = np.broadcast_shapes(np.shape(loc), np.shape(scale)) if size is None else size
        return loc + scale * self.standard_normal(size)

    def __getattr__(self, name: str) -> Any:
        raise _not_gaussian()


def _not_gaussian() -> ProblemError:
    return ProblemError(
        "A Chain's Hamiltonian is known only if its step is linear in draws of rng.normal or "
        "rng.standard_normal. Give fk.check your own, as `hamiltonian`."
    )


class Jumps(Hamiltonian):
    """With a phase, it is the leading eigenvalue of the tilted generator of the phases."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert isinstance(problem.process, JumpProcess)
        self._rates, self.phase = problem.process.rates, problem.process.phase
        self.jumps = problem.process.jumps.reshape(len(problem.process.jumps), -1)
        self.axes = [axis for axis in range(self.jumps.shape[1]) if axis != self.phase]
        """The coordinates that can grow large."""
        self._known: dict[Any, float] = {}

    def rates(self, state: Floats) -> Floats:
        return np.ravel(self._evaluate(self._rates, state, 0.0))

    def generator(self, state: Floats) -> Floats:
        """The rates here, by phase before, phase after and jump."""
        states, entries = [state], []
        for row, here in enumerate(states):
            for jump, rate in enumerate(self.rates(here)):
                there = here.copy()
                if rate and self.phase is not None:
                    there[self.phase] += self.jumps[jump, self.phase]
                column = next((k for k, s in enumerate(states) if (s == there).all()), len(states))
                states += [there] * (column == len(states))
                entries.append((row, column, jump, rate))
            if len(states) > _MAX_PHASES:
                raise ProblemError(f"The phase takes more than {_MAX_PHASES} values.")
        table = np.zeros((len(states), len(states), len(self.jumps)))
        for row, column, jump, rate in entries:
            table[row, column, jump] = rate
        return table

    def growth(self, generator: Floats, slope: Floats) -> float:
        tilts = np.exp(np.minimum(self.jumps[:, self.axes] @ slope[self.axes], 50))
        matrix = generator @ tilts - np.diag(generator.sum(axis=(1, 2)))
        return float(matrix[0, 0] if len(matrix) == 1 else np.linalg.eigvals(matrix).real.max())

    def walls(self, state: Floats) -> list[int]:
        """The coordinates that are empty here, so that some jump is switched off."""
        return [axis for axis in self.axes if state[axis] == 0 and self._blocks(state, axis)]

    def around(self, state: Floats, walls: Sequence[int]) -> Iterator[Floats]:
        """The generators on the walls, and on every side of them."""
        for offsets in itertools.product((0, 1), repeat=len(walls)):
            nearby = state.copy()
            nearby[list(walls)] += offsets
            yield self.generator(nearby)

    def value(self, state: Floats, slope: Floats, time: float) -> float:
        """Along a wall, the slope across it is free, and must suit the rates on every side."""
        walls = self.walls(state)
        if not walls:
            return self.growth(self.generator(state), slope)
        generators = list(self.around(state, walls))

        def growths(tilt: Floats) -> Floats:
            return np.array([self.growth(generator, tilt) for generator in generators])

        key = (*walls, *np.delete(slope, walls).round(7), *(g.tobytes() for g in generators))
        if key not in self._known:
            unit = max(generator.sum() for generator in generators)
            self._known[key] = _best_across(walls, slope, growths, unit)
        return self._known[key]

    def _blocks(self, state: Floats, axis: int) -> bool:
        leaves = self.jumps[:, axis] < 0
        return bool(leaves.any() and not self.generator(state)[:, :, leaves].any())
