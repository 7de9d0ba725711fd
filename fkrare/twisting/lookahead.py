"""A twist inside one traced step, evaluated at the states that the step could lead to."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.formulas import Formula
from fkrare.compiler.graph import derivatives
from fkrare.compiler.graph.nodes import Graph
from fkrare.compiler.graph.traced import Traced, flag, real, where
from fkrare.problems.derived import ByAge, is_taped
from fkrare.problems.problem import Problem
from fkrare.problems.regions import Below, Region
from fkrare.stepping.choices import HOPELESS
from fkrare.stepping.position import Position, ages_of, is_armed
from fkrare.twisting.ages import age_summaries
from fkrare.twisting.mixtures import NormalMixture
from fkrare.twisting.twist import Twist, as_formula, formula_values
from fkrare.typing import Array, Floats, Function, Numeric, Truth

_MANY_JUMPS = 32
"""With more kinds of jump than this, evaluating the twist after each is thought too costly."""


def settings_of(twist: Twist) -> list[Floats]:
    """What the compiled code reads, in the order in which `Lookahead` numbers them."""
    return [
        np.array([twist.floor, twist.hold, twist.negligible]),
        *(twist.numbers[name] for name in sorted(twist.numbers)),
    ]


def is_negligible(graph: Graph, after: Numeric | None, before: Array) -> Array:
    """Whether a path weighs less than the twist's `negligible`, after a step or else before it."""
    weight = before if after is None else where(after == after, after, before)
    light: Array = weight < Traced.of(graph, graph.setting(0, 2))
    return light


def can_foresee(twist: Twist, problem: Problem) -> bool:
    """Whether the twist can be evaluated at states that no path has visited."""
    return problem.has_numeric_state and all(isinstance(f, Formula) for f in twist.functions)


def is_linearised(twist: Twist, problem: Problem) -> bool:
    """Whether the twist's values after the jumps are extrapolated from its gradient.

    They are if the jumps are too many to try, and if the twist's `hold` says that each jump is a
    small part of a path.
    """
    term = problem.dynamics.jumps
    return term is not None and len(term.jumps) > _MANY_JUMPS and twist.hold > 1


class _Numbers(Mapping[str, Array]):
    """A twist's numbers as settings of the graph, which are read when the compiled code runs."""

    def __init__(self, graph: Graph, numbers: Mapping[str, Floats]) -> None:
        self._graph = graph
        self._numbers = numbers

    def __getitem__(self, name: str) -> Array:
        shape = np.shape(self._numbers[name])
        index = 1 + sorted(self._numbers).index(name)
        node = self._graph.setting(index, np.arange(math.prod(shape)))
        return np.reshape(Traced.of(self._graph, node), shape)

    def __iter__(self) -> Iterator[str]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)


class Lookahead:
    """Evaluates a twist in the graph of a step. States have the shape (n, size), and one time."""

    def __init__(self, twist: Twist, here: Position, graph: Graph) -> None:
        self.graph = graph
        self._twist = twist
        self._problem = here.problem
        self._numbers = _Numbers(graph, twist.numbers)
        self._armed = cast(Truth, is_armed(here))
        self.floor, self.hold = Traced.of(graph, graph.setting(0, [0, 1]))
        self.is_linearised = is_linearised(twist, here.problem)
        self.is_taped = is_taped(here.problem)

    def _has_expired(self, time: Numeric) -> Truth:
        horizon = self._problem.horizon
        return cast(Truth, horizon is not None and time >= float(horizon))

    def at(self, there: Position) -> Numeric:
        """The twist's value at a state that the path has, where any function can be called."""
        states = np.reshape(Traced.of(self.graph, there.state), (1, -1))
        columns = (
            formula_values(each, states, there.time)
            if isinstance(each, Formula)
            else np.reshape(real(Traced.of(self.graph, there.evaluate(each.function))), (1, -1))
            for each in self._twist.functions
        )
        values = np.concatenate([states[:, :0], *columns], axis=1)
        if self._twist.summaries and (ages := ages_of(there)) is not None:
            values = np.concatenate(
                [values, age_summaries(self._problem, np.reshape(ages, (1, -1)))], axis=1
            )
        value: Numeric = self._twist.log_values(states, there.time, values, self._numbers)[0]
        return value

    def foreseen(self, function: Function | None, state: Array) -> Array | None:
        """The number that one of the problem's functions gives there, if it is a formula."""
        formula = function and as_formula(self._problem, function)
        if not isinstance(formula, Formula):
            return None
        value: Array = formula_values(formula, np.reshape(state, (1, -1)), 0.0)[0, 0]
        return value

    def smooth(self, states: ArrayLike | Traced, time: Numeric, ages: Array | None = None) -> Array:
        """The twist's own values, which are defined inside `reach` and `before` too."""
        states = Traced.of(self.graph, states)
        values = self._twist.values(states, time)
        if (count := self._twist.summaries) and ages is not None:
            values = np.concatenate(
                [values[:, :-count], age_summaries(self._problem, ages)], axis=1
            )
        return self._twist.log_values(states, time, values, self._numbers)

    def gradient(self, state: ArrayLike, time: Numeric) -> tuple[Array, Array]:
        """The gradient at one state, flat, and the value there."""
        values: list[Array] = []

        def recorded(states: Array) -> Array:
            values.append(self.smooth(states, time)[0])
            return values[0]

        point = Traced.of(self.graph, np.reshape(Traced.of(self.graph, state), (1, -1)))
        return derivatives.gradient(recorded, point, tame=True)[0], values[0]

    def mixture(
        self, states: Array, time: Numeric, slope: Array, *, starting: bool
    ) -> NormalMixture:
        """The twist's law for the scores of some draws, which should lead to about this state."""
        values = self._twist.values(states, time)
        slope = Traced.of(self.graph, slope)
        return self._twist.mixture(
            states, time, values, self._numbers, slope, self.floor, starting=starting
        )

    def bounded(
        self,
        states: ArrayLike | Traced,
        time: Numeric,
        *,
        certain: bool = True,
        ages: Array | None = None,
    ) -> Array:
        """The twist's values, but with the true log h wherever the path would end.

        That is 0 in the target, and `HOPELESS` on failure. If the states are not `certain`, since
        later draws may move them, none is taken to have failed.
        """
        states = Traced.of(self.graph, states)
        with self.graph.with_rows_alike():
            values = self.smooth(states, time, ages)
        return self.with_ends(values, states, time, certain=certain, ages=ages)

    def with_ends(
        self,
        values: Array,
        states: Array,
        time: Numeric,
        *,
        certain: bool = True,
        ages: Array | None = None,
    ) -> Array:
        """Put the true log h into given values of the states, as `bounded` does."""
        problem = self._problem
        reached, failed = (
            self._inside(x, states, time, ages) for x in (problem.reach, problem.before)
        )
        failed = failed & self._armed
        expired = self._has_expired(time)
        if problem.at_horizon:
            reached = reached & expired & np.logical_not(failed)
        # The negated comparison also catches a value that is NaN.
        hopeless = (certain & (failed | expired)) | np.logical_not(values > HOPELESS)
        return where(reached, 0.0, where(hopeless, HOPELESS, np.minimum(values, -HOPELESS)))

    def _inside(
        self, region: Region | Function | None, states: Array, time: Numeric, ages: Array | None
    ) -> Truth:
        """Flags of the states in a set. None counts as inside a set that is not a formula."""
        if (
            isinstance(region, Region)
            and isinstance(aged := region.score, ByAge)
            and ages is not None
        ):
            old, young = (
                self._inside(attrs.evolve(cast(Below, region), score=each), states, time, None)
                for each in (aged.old, aged.young)
            )
            return flag(where(aged.is_old(self._problem, ages), real(old), real(young)))
        if region is None or (score := self._score(region)) is None:
            return False
        with self.graph.with_rows_alike():
            value = score(states, time)
        return cast(Truth, region.contains(value)) if isinstance(region, Region) else flag(value)

    def _score(self, region: Region | Function) -> Callable[[Array, Numeric], Array] | None:
        """A region's score or a predicate, as a function of states and a time."""
        function = region.score if isinstance(region, Region) else region
        if function is None:
            return lambda states, time: states[:, 0]
        formula = as_formula(self._problem, function)
        if not isinstance(formula, Formula):
            return None
        return lambda states, time: formula_values(formula, states, time)[:, 0]
