"""States all over a problem's domain and on its target, found without simulating."""

import itertools
from collections.abc import Callable

import numpy as np

from fkrare.deviations.hamiltonians import Jumps
from fkrare.errors import ProblemError
from fkrare.problems.problem import Problem
from fkrare.typing import Floats, State

_RAYS, _WALKS, _POINTS = 300, 40, 600
"""The random directions for straight lines and for walks, and the most states that are kept. More
would find narrower faults, and make a check slower."""
_LONGEST_WALK = 5000
_LENGTHS = 2.0 ** np.arange(-12, 33, 1.0)
"""The distances at which a ray is tested, before the bisection."""


class StateSample:
    """Goes out from the start in many directions: by allowed jumps, or else in straight lines."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._shape = problem.state_shape
        self.start = np.ravel(problem.example_state())
        term = problem.dynamics.jumps
        self._jumps = Jumps(problem, term) if term else None
        self._rng = np.random.default_rng(0)
        self._edge: list[Floats] = []
        states = self._by_walks(self._jumps) if self._jumps else self._by_rays()
        if not self._edge:
            raise ProblemError("No direction that was tried leads from the start to the target.")
        self.inside = self._rng.permutation(np.unique(states, axis=0))[:_POINTS]
        """States in neither set."""

    def state(self, vector: Floats) -> State:
        return vector.reshape(self._shape) if self._shape else float(vector[0])

    def lowest_on_target(self, function: Callable[[Floats], float]) -> Floats:
        """A state of the target at which the function is as low as a local search can make it."""
        seeds = sorted(self._edge, key=function)[:3]
        descend = self._descend_lattice if self._jumps else self._descend_rays
        return min((descend(seed, function) for seed in seeds), key=function)

    def _in(self, role: str, vector: Floats) -> bool:
        problem = self._problem
        time = float(problem.horizon or 0) if problem.at_horizon and role == "reach" else 0.0
        return problem.contains(getattr(problem, role), self.state(vector), time)

    def _directions(self, count: int) -> Floats:
        size = len(self.start)
        random = self._rng.standard_normal((count if size > 1 else 0, size))
        random[::2] = np.abs(random[::2])  # where queues and reflected processes live
        return np.vstack([np.eye(size), -np.eye(size), np.ones((1, size)), random])

    def _by_walks(self, jumps: Jumps) -> list[Floats]:
        states: list[Floats] = []
        most_steps = _LONGEST_WALK
        # The diagonal goes first. Once a walk has found the target, later ones are given about
        # three times its steps.
        for direction in np.roll(self._directions(_WALKS), -2 * len(self.start), axis=0):
            state = self.start
            gains = jumps.jumps[:, jumps.axes] @ direction[jumps.axes]
            for step in range(most_steps):
                allowed = np.flatnonzero(jumps.rates(state) > 0)
                if not len(allowed) or self._in("before", state):
                    break
                states.append(state)
                # Mostly the best jump, and sometimes any, as the best may need another first.
                noise = self._rng.gumbel(size=len(allowed)) * np.abs(gains).max() / 2
                state = state + jumps.jumps[allowed[np.argmax(gains[allowed] + noise)]]
                if self._in("reach", state):
                    self._edge.append(state)
                    most_steps = min(most_steps, 3 * step + 20)
                    break
        return states

    def _by_rays(self) -> list[Floats]:
        directions = self._directions(_RAYS)
        ends = [self._end_of(direction, 12) for direction in directions]
        self._edge = [end for end in ends if end is not None]
        typical = np.median([np.abs(end - self.start).max() for end in self._edge] or [0.0])
        states = []
        for direction, end in zip(directions, ends, strict=True):
            move = (
                typical * direction / np.abs(direction).max() if end is None else end - self.start
            )
            shares = self._rng.random(_POINTS // len(directions) + 1)
            states += [self._confined(self.start + share * move) for share in shares]
        return [x for x in states if not (self._in("reach", x) or self._in("before", x))]

    def _confined(self, vector: Floats) -> Floats:
        return self._problem.process.nearest_state(vector)

    def _end_of(self, direction: Floats, halvings: int) -> Floats | None:
        """Where a ray from the start enters the target."""
        low = 0.0
        for high in _LENGTHS:
            if self._in("reach", self._confined(self.start + high * direction)):
                for _ in range(halvings):
                    middle = (low + high) / 2
                    inside = self._in("reach", self._confined(self.start + middle * direction))
                    low, high = (low, middle) if inside else (middle, high)
                return self._confined(self.start + high * direction)
            low = high
        return None

    def _descend_rays(self, seed: Floats, function: Callable[[Floats], float]) -> Floats:
        """Minimise the function on the target's edge, by Nelder and Mead's method on directions."""
        from scipy.optimize import minimize

        def height(direction: Floats) -> float:
            end = self._end_of(direction, 30)
            return 1e300 if end is None else function(end)

        direction = seed - self.start
        if len(direction) > 1:
            simplex = direction + 0.2 * np.abs(direction).max() * np.eye(len(seed) + 1, len(seed))
            options = {"initial_simplex": simplex, "maxfev": min(100 * len(seed), 600)}
            direction = minimize(
                height, direction, method="Nelder-Mead", options=options, tol=1e-6
            ).x
        end = self._end_of(direction, 40)
        return seed if end is None else min(seed, end, key=function)

    def _descend_lattice(self, state: Floats, function: Callable[[Floats], float]) -> Floats:
        """Minimise it by greedy moves within the target: one unit up, down or between axes."""
        assert self._jumps is not None
        units = np.eye(len(state))[self._jumps.axes]
        moves = [*units, *-units, *(a - b for a, b in itertools.permutations(units, 2))]
        floor = np.where((self.inside >= 0).all(axis=0), 0, -np.inf)
        for _ in range(_LONGEST_WALK):
            nearby = (state + move for move in moves)
            options = [x for x in nearby if (x >= floor).all() and self._in("reach", x)]
            best = min(options, key=function, default=state)
            if not function(best) < function(state) - 1e-12:
                break
            state = best
        return state
