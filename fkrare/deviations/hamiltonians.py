"""How fast `E exp(gradient @ X)` grows from a state: the Hamiltonian of a process."""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.differentiation import differentiate
from fkrare.errors import ProblemError
from fkrare.problems.dynamics import DiffusionTerm, JumpTerm
from fkrare.problems.problem import Problem
from fkrare.typing import Floats, Function, Numeric

_MAX_PHASES = 200
"""A coordinate with more values than this is taken not to be a phase."""


class Hamiltonian(ABC):
    """`H(state, gradient)`, per unit of time or per step, in the problem's own units.

    An importance U comes from a subsolution if `dU/dt + H(x, grad U) <= 0`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._shape = problem.state_shape

    def __call__(self, state: ArrayLike, slope: ArrayLike, time: float = 0.0) -> float:
        vectors = np.ravel(state).astype(float), np.ravel(slope).astype(float)
        if not len(vectors[0]) == len(vectors[1]) == math.prod(self._shape):
            raise ProblemError("The state and the slope must each be as long as `start`.")
        return self.value(*vectors, time)

    @abstractmethod
    def value(self, state: Floats, gradient: Floats, time: float) -> float:
        """On flat vectors. On a wall of the state space, it is for moving along the wall."""

    def _evaluate(self, function: Function | Floats, state: Floats, time: float) -> Floats:
        return self.problem.evaluate(
            function, state.reshape(self._shape) if self._shape else float(state[0]), time
        )


def hamiltonian(problem: Problem) -> Hamiltonian:
    """Make the Hamiltonian of a problem's process.

    `H(x, p)` is the rate at which `log E exp(p @ (X - x))` grows from the state `x`, per unit of
    time or per step. An importance U comes from a subsolution if `dU/dt + H(x, grad U) <= 0`.

    Parameters
    ----------
    problem : Problem
        Its process is a jump process, modulated or not, a diffusion without walls, a reflected
        Brownian motion, or a chain with Gaussian steps.

    Returns
    -------
    function
        `H(state, slope, time=0.0)`, where `slope` is the vector `p`.

    Raises
    ------
    ProblemError
        If no Hamiltonian is known for the process.

    Examples
    --------
    For Brownian motion it is `drift * p + p**2 / 2`.

    >>> import fkrare as fk
    >>> climb = fk.Problem(fk.BrownianMotion(-1.0), start=0.0, reach=fk.Above(4), horizon=1)
    >>> fk.hamiltonian(climb)(0.0, 3.0)
    1.5
    """
    dynamics = problem.dynamics
    if term := dynamics.jumps:
        if dynamics.resets or problem.depends_on_time(term.rates):
            raise ProblemError("No Hamiltonian is known for jumps with resets or rates in `t`.")
        return Jumps(problem, term)
    if dynamics.step is not None:
        return GaussianChain(problem, dynamics.step)
    if (motion := dynamics.diffusion) and not dynamics.shocks:
        if motion.walls:
            raise ProblemError("No Hamiltonian is known for a diffusion with walls.")
        if motion.reflection is not None:
            return InOrthant(problem, motion, motion.reflection)
        return Diffusive(problem, motion)
    raise ProblemError(f"No Hamiltonian is known for a {type(problem.process).__name__}.")


class Gaussian(Hamiltonian):
    """`H = p @ mean + p @ covariance @ p / 2`, for a diffusion or a chain with Gaussian steps."""

    def value(self, state: Floats, gradient: Floats, time: float) -> float:
        drift, covariance = self.moments(state, time)
        return float(gradient @ drift + gradient @ covariance @ gradient / 2)

    @abstractmethod
    def moments(self, state: Floats, time: float = 0.0) -> tuple[Floats, Floats]:
        """The mean of the increment, of shape (d,), and its covariance, of shape (d, d)."""

    @abstractmethod
    def drift_matrix(self, state: Floats) -> Floats:
        """The derivatives of the increment's mean."""


class Diffusive(Gaussian):
    def __init__(self, problem: Problem, motion: DiffusionTerm) -> None:
        super().__init__(problem)
        self._motion = motion

    def moments(self, state: Floats, time: float = 0.0) -> tuple[Floats, Floats]:
        drift = self._evaluate(self._motion.drift, state, time)
        noise = self._motion.as_matrix(self._evaluate(self._motion.noise, state, time), self._shape)
        return np.broadcast_to(drift.ravel(), len(state)), noise @ noise.T

    def drift_matrix(self, state: Floats) -> Floats:
        drift = self._motion.drift
        size = len(state)
        if not callable(drift):
            return np.zeros((size, size))
        jacobian = differentiate(self.problem.bound(drift), self._shape)(state, 0.0, 1.0)
        return np.reshape(jacobian, (size, -1))[:, :-1]


class GaussianChain(Gaussian):
    def __init__(self, problem: Problem, step: Function) -> None:
        super().__init__(problem)
        self._function = problem.bound(step)
        self._step_jacobian = functools.cache(lambda size: differentiate(self._step, (size,)))

    def moments(self, state: Floats, time: float = 0.0) -> tuple[Floats, Floats]:
        centre, _, noise = self._linearised(state, time)
        # The step must be linear in its draws. That is tested at arbitrary values a few deviations
        # out, on both sides.
        probe = 2.7 * np.cos(np.arange(noise.shape[1]) + 2.0)
        for draws in (probe, -probe):
            found = self._step(np.append(state, draws), time)
            if not np.allclose(found - centre, noise @ draws, 1e-6, 1e-9 * np.abs(centre).max()):
                raise _not_gaussian()
        return centre - state, noise @ noise.T

    def drift_matrix(self, state: Floats) -> Floats:
        return self._linearised(state, 0.0)[1] - np.eye(len(state))

    def _linearised(self, state: Floats, time: float) -> tuple[Floats, Floats, Floats]:
        """A chain's next state at draws of 0, with its derivatives in the state and the draws."""
        script = _ScriptedNormals(np.zeros(1))
        centre = self._moved(state, time, script)
        point = np.append(state, np.zeros(script.drawn))
        jacobian = self._step_jacobian(len(point))(point, time, 1.0)
        return centre, jacobian[:, : len(state)], jacobian[:, len(state) : -1]

    def _step(self, point: Floats, t: float) -> Floats:
        """From a state, followed by the normal draws to make there."""
        size = math.prod(self._shape)
        return self._moved(point[:size], t, _ScriptedNormals(np.append(point[size:], 0.0)))

    def _moved(self, state: Floats, time: float, rng: "_ScriptedNormals") -> Floats:
        given = state.reshape(self._shape).copy() if self._shape else float(state[0])
        return np.ravel(self._function.call(given, int(time), rng))  # type: ignore[arg-type]


class InOrthant(Hamiltonian):
    """That of the free motion inside the orthant, with the pushes as constraints on its faces."""

    def __init__(self, problem: Problem, motion: DiffusionTerm, reflection: Floats) -> None:
        super().__init__(problem)
        self._free = Diffusive(problem, motion)
        self._pushes = reflection / np.diag(reflection)

    def value(self, state: Floats, gradient: Floats, time: float) -> float:
        """Along a face the gradient across it is free, and the face's push must not raise it."""
        walls = np.flatnonzero(state <= 0).tolist()
        drift, covariance = self._free.moments(state)
        pushes = self._pushes[:, walls] * np.abs(drift).max()

        def growths(tilt: Floats) -> Floats:
            return np.array([tilt @ drift + tilt @ covariance @ tilt / 2, *tilt @ pushes])

        unit = np.abs(np.linalg.solve(covariance, drift) @ drift) or 1.0
        return _best_across(walls, gradient, growths, float(unit))


def _best_across(
    walls: list[int], gradient: Floats, growths: Callable[[Floats], Floats], unit: float
) -> float:
    """Minimise the largest of `growths` over the gradient's components across the walls.

    The minimax is solved as a smooth problem, with an upper bound on the growths as its last
    unknown. `unit` is their typical size.
    """
    from scipy.optimize import minimize

    def at(unknowns: Floats) -> Floats:
        tilt = gradient.copy()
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
        self._values = values
        self.drawn = 0

    def standard_normal(self, size: int | tuple[int, ...] | None = None) -> Numeric:
        first = self.drawn
        shape = np.broadcast_shapes(() if size is None else size)
        self.drawn += math.prod(shape)
        places = np.minimum(np.arange(first, self.drawn), len(self._values) - 1)
        return self._values[places].reshape(shape)[()]

    def normal(
        self, loc: Numeric = 0.0, scale: Numeric = 1.0, size: int | tuple[int, ...] | None = None
    ) -> Numeric:
        size = np.broadcast_shapes(np.shape(loc), np.shape(scale)) if size is None else size
        return loc + scale * self.standard_normal(size)

    def __getattr__(self, name: str) -> NoReturn:
        raise _not_gaussian()


def _not_gaussian() -> ProblemError:
    return ProblemError(
        "A Chain's Hamiltonian is known only if its step is linear in draws of rng.normal or "
        "rng.standard_normal. Give fk.check your own, as `hamiltonian`."
    )


class Jumps(Hamiltonian):
    """`H = sum(rates * (exp(jumps @ p) - 1))`.

    With a phase, it is the leading eigenvalue of the tilted generator of the phases.
    """

    def __init__(self, problem: Problem, term: JumpTerm) -> None:
        super().__init__(problem)
        self._rates = term.rates
        self.phase = term.phase
        self.jumps = term.jumps
        self.axes = [axis for axis in range(self.jumps.shape[1]) if axis != self.phase]
        """The coordinates that can grow large."""
        self._known: dict[tuple[object, ...], float] = {}

    def rates(self, state: Floats) -> Floats:
        return np.ravel(self._evaluate(self._rates, state, 0.0))

    def generator(self, state: Floats) -> Floats:
        """The rates here, in the shape (phase before, phase after, jump)."""
        states = [state]
        entries = []
        # The list grows as it is read: this is a breadth-first search of the phases.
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

    def growth(self, generator: Floats, gradient: Floats) -> float:
        # The cap keeps the matrix finite when an optimiser tries a wild gradient.
        tilts = np.exp(np.minimum(self.jumps[:, self.axes] @ gradient[self.axes], 50))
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

    def value(self, state: Floats, gradient: Floats, time: float) -> float:
        """Along a wall, the gradient across it is free, and must suit the rates on every side."""
        walls = self.walls(state)
        if not walls:
            return self.growth(self.generator(state), gradient)
        generators = list(self.around(state, walls))

        def growths(tilt: Floats) -> Floats:
            return np.array([self.growth(generator, tilt) for generator in generators])

        # Many states share their rates and their gradient, so each optimisation is kept.
        key = (*walls, *np.delete(gradient, walls).round(7), *(g.tobytes() for g in generators))
        if key not in self._known:
            unit = max(generator.sum() for generator in generators)
            self._known[key] = _best_across(walls, gradient, growths, unit)
        return self._known[key]

    def _blocks(self, state: Floats, axis: int) -> bool:
        leaves = self.jumps[:, axis] < 0
        return bool(leaves.any() and not self.generator(state)[:, :, leaves].any())
