"""A twist inside one traced step, where it is tried at the states that the step could lead to."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from fkrare.compiler.formulas import Formula
from fkrare.compiler.graph import derivatives
from fkrare.compiler.graph.nodes import Graph
from fkrare.compiler.graph.traced import Traced, flag, real, where
from fkrare.feynman_kac.backend import Position, is_armed
from fkrare.feynman_kac.twisting.twist import Twist, as_formula, formula_values
from fkrare.problems.numbers import Floats
from fkrare.problems.problem import Problem
from fkrare.problems.processes import JumpProcess
from fkrare.problems.regions import Region

HOPELESS = -1e300
"""Stands for the log of 0. Unlike infinity, it can be subtracted from itself."""
_MANY_JUMPS = 32
_FAINTEST = -300.0
"""The log of a ratio. Far below this, products would be subnormal, which is slow."""


def settings_of(twist: Twist) -> list[Floats]:
    """What the compiled code reads, in the order in which `Foresight` numbers them."""
    return [
        np.array([twist.floor, twist.hold]),
        *(twist.numbers[name] for name in sorted(twist.numbers)),
    ]


def can_foresee(twist: Twist, problem: Problem) -> bool:
    return problem.has_numeric_state and all(isinstance(f, Formula) for f in twist.functions)


def is_linearised(twist: Twist, problem: Problem) -> bool:
    """Whether the twist's values after the jumps are taken from its slope.

    They are if jumps are many, and so dear to try, and if the twist's `hold` says that each is a
    small part of a path.
    """
    process = problem.process
    return isinstance(process, JumpProcess) and len(process.jumps) > _MANY_JUMPS and twist.hold > 1


class _Numbers(Mapping[str, Any]):
    def __init__(self, graph: Graph, numbers: Mapping[str, Floats]) -> None:
        self._graph, self._numbers = graph, numbers

    def __getitem__(self, name: str) -> Any:
        shape, index = np.shape(self._numbers[name]), 1 + sorted(self._numbers).index(name)
        node = self._graph.setting(index, np.arange(math.prod(shape)))
        return np.reshape(Traced.of(self._graph, node), shape)

    def __iter__(self) -> Iterator[str]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)


class Foresight:
    """States are in the shape (n, size), and share one time."""

    def __init__(self, twist: Twist, here: Position, graph: Graph) -> None:
        self.graph, self._twist, self._problem = graph, twist, here.problem
        self._numbers, self._armed = _Numbers(graph, twist.numbers), is_armed(here)
        self.floor, self.hold = Traced.of(graph, graph.setting(0, [0, 1]))
        self.is_linearised = is_linearised(twist, here.problem)

    @property
    def has_long_steps(self) -> bool:
        """Whether any step may be several deviations long. One to a horizon is aimed as it is."""
        return self._problem.process.discrete_time and not self._problem.at_horizon

    def at(self, there: Position) -> Any:
        """The twist's value at a state that the path does have."""
        states = np.reshape(Traced.of(self.graph, there.state), (1, -1))
        columns = (
            formula_values(each, states, there.time)
            if isinstance(each, Formula)
            else np.reshape(real(Traced.of(self.graph, there.evaluate(each.function))), (1, -1))
            for each in self._twist.functions
        )
        values = np.concatenate([states[:, :0], *columns], axis=1)
        return self._twist.log_values(states, there.time, values, self._numbers)[0]

    def smooth(self, states: Any, time: Any) -> Any:
        """The twist's own values, which are defined inside `reach` and `before` too."""
        states = Traced.of(self.graph, states)
        values = self._twist.values(states, time)
        return self._twist.log_values(states, time, values, self._numbers)

    def slope(self, state: Any, time: Any) -> tuple[Any, Any]:
        """The gradient at one state, flat, and the value there."""
        return self._with_gradient(lambda states: self.smooth(states, time)[0], state)

    def gap(self, state: Any, time: Any) -> tuple[Any, Any] | None:
        """The same of the way that the target's score has left to go, if it is a formula."""
        reach = self._problem.reach
        if not isinstance(reach, Region) or (score := self._score(reach)) is None:
            return None
        low, high = reach.gap

        def gap(states: Any) -> Any:
            value = score(states, time)[0]
            if math.isinf(low) or math.isinf(high):
                return high - value if math.isinf(low) else value - low
            return np.minimum(high - value, value - low)

        return self._with_gradient(gap, state)

    def _with_gradient(self, function: Callable[[Any], Any], state: Any) -> tuple[Any, Any]:
        values = []

        def recorded(states: Any) -> Any:
            values.append(function(states))
            return values[0]

        point: Any = np.reshape(Traced.of(self.graph, state), (1, -1))
        return derivatives.gradient(recorded, point, tame=True)[0], values[0]

    def bounded(self, states: Any, time: Any, *, certain: bool = True) -> Any:
        """With the true values where the path would end.

        If the states are not `certain`, as later draws may move them, none is taken to be hopeless.
        """
        states = Traced.of(self.graph, states)
        with self.graph.with_rows_alike():
            values = self.smooth(states, time)
        return self.with_ends(values, states, time, certain=certain)

    def with_ends(self, values: Any, states: Any, time: Any, *, certain: bool = True) -> Any:
        """Some values of the states, with the true ones put in as `bounded` does."""
        problem = self._problem
        reached, failed = (self._inside(x, states, time) for x in (problem.reach, problem.before))
        failed = failed & self._armed
        expired = problem.horizon is not None and time >= float(problem.horizon)
        if problem.at_horizon:
            reached = reached & expired & np.logical_not(failed)
        hopeless = (certain & (failed | expired)) | np.logical_not(values > HOPELESS)
        return where(reached, 0.0, where(hopeless, HOPELESS, np.minimum(values, -HOPELESS)))

    def _inside(self, region: Any, states: Any, time: Any) -> Any:
        if region is None or (score := self._score(region)) is None:
            return False
        value = score(states, time)
        return region.contains(value) if isinstance(region, Region) else flag(value)

    def _score(self, region: Any) -> Callable[[Any, Any], Any] | None:
        """A region's score or a predicate, as a function of states and a time."""
        function = region.score if isinstance(region, Region) else region
        if function is None:
            return lambda states, time: states[:, 0]
        formula = as_formula(self._problem, function)
        if not isinstance(formula, Formula):
            return None
        return lambda states, time: formula_values(formula, states, time)[:, 0]


def with_floor(weights: Any, possible: Any, floor: Any) -> Any:
    """The same total, with a share of it spread evenly, so that no possible move has no chance."""
    even = floor * np.sum(weights) / np.sum(real(possible))
    return where(possible, (1 - floor) * weights + even, 0.0)


def favoured(chances: Any, log_values: Any, floor: Any) -> Any:
    """The chances times the exponentials of the values, with the same total."""
    possible = chances > 0
    log_values = where(possible, log_values, HOPELESS)
    weights = chances * np.exp(np.maximum(log_values - np.max(log_values), _FAINTEST))
    return with_floor(weights * (np.sum(chances) / np.sum(weights)), possible, floor)


def pick(weights: Any, uniform: Any) -> Any:
    """Flags of which one is set, in proportion to the weights. The uniform is not 0."""
    edges = np.cumsum(weights)
    covered = uniform * edges[-1] <= edges
    return covered & np.logical_not(np.concatenate([[False], covered[:-1]]))


def picked(flags: Any, values: Any) -> Any:
    return np.sum(where(flags, values, 0.0))
