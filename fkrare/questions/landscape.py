"""The sets that a long run is cut up by, and the problems of getting from one to another."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import attrs
import numpy as np

from fkrare.feynman_kac.particles import Particles, coordinates_of
from fkrare.problems.derived import ByAge, derived
from fkrare.problems.problem import Problem
from fkrare.problems.regions import Above, Below, Region
from fkrare.questions.modes import FEW_FEATURES, Mode
from fkrare.twisting.ages import age_summaries
from fkrare.twisting.twist import Twist
from fkrare.typing import Floats, Function, Numeric, State

Score = Callable[[State], Any]
_ROUND_OFF = 1e-13
"""A lattice's scores can fall this far short of an edge that they are on."""
_BARELY = 1e-300
"""A region includes its level, so this stands for "strictly above 0"."""


@attrs.frozen(eq=False, slots=False)
class Landscape:
    """The modes' cores and the target, which is the problem's `reach`.

    Attributes
    ----------
    absorbing : bool
        Whether a path ends in the target.
    continuous : bool
        Whether the paths are. A cycle then begins at the shell, and otherwise in the core.
    """

    problem: Problem
    absorbing: bool
    continuous: bool
    modes: tuple[Mode, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)

    @functools.cached_property
    def in_target(self) -> Score:
        reach = self.problem.reach
        if not isinstance(reach, Region):
            predicate = self._of_state(reach)
            return lambda x: bool(predicate(x))
        score = self._of_state(reach.score)
        low, high = reach.gap
        if self.problem.dynamics.all_jumps:
            low = low + _ROUND_OFF * abs(low) if math.isfinite(low) else low
            high = high - _ROUND_OFF * abs(high) if math.isfinite(high) else high

        def in_target(x: State) -> Numeric:
            value: Numeric = score(x)
            return (value <= low) | (value >= high)

        return in_target

    @functools.cached_property
    def height(self) -> Score | None:
        """The number that best says how near the target is, if there is one."""
        importance, reach = self.problem.importance, self.problem.reach
        if callable(importance) and not isinstance(importance, Twist):
            return self._of_state(importance)
        return self._of_state(reach.score) if isinstance(reach, Region) else None

    @property
    def _uses_height(self) -> bool:
        few = self.problem.has_numeric_state and self.problem.state_size <= FEW_FEATURES
        return self.height is not None and not few

    def features(self, particles: Particles) -> Floats:
        """The numbers that cores are defined on, of shape (particles, features).

        They are the coordinates, and then the height unless the coordinates are few. The particles
        must be of the problem `free` or `apart`, whose importance is the height.
        """
        own = coordinates_of(particles)[:, : self.problem.state_size]
        columns = [own] * self.problem.has_numeric_state
        return np.column_stack(columns + [particles.importance] * self._uses_height)

    def memories(self, particles: Particles) -> Floats:
        """All that paths must forget: the `features`, and what matters in any timers' ages."""
        return np.hstack([self.features(particles), age_summaries(self.problem, particles.ages)])

    @functools.cached_property
    def free(self) -> Problem:
        """Paths that end only in a target that is absorbing. Their importance is the height."""
        reach = self.problem.reach if self.absorbing else Above(1, _zero)
        return self._leg(reach=reach, importance=self.height)

    @functools.cached_property
    def apart(self) -> Problem:
        """As `free`, but they fail in a core."""
        cores = self._cores(range(len(self.modes)), outside_target=self.absorbing)
        return derived(self.free, before=cores) if cores else self.free

    @functools.cached_property
    def outer(self) -> Problem:
        """Paths that reach the target, or fail in a core."""
        return self._leg(before=self._cores(range(len(self.modes)), outside_target=True))

    @functools.cached_property
    def homeward(self) -> Problem:
        """Paths that reach a core, through the target too."""
        return self._leg(reach=self._cores(range(len(self.modes))))

    @functools.cached_property
    def inner(self) -> list[Problem]:
        """For each mode, paths that reach the outside of its shell."""
        gaps = (self._unless_old(self._gap(mode, mode.shell), _one) for mode in self.modes)
        return [self._leg(reach=Above(_BARELY, gap)) for gap in gaps]

    def toward(self, source: int | None, goal: int | None) -> Problem:
        """The problem of getting from one mode to another's core, before any other core.

        A `source` of None is the start, and a `goal` of None is the target.
        """
        changes: dict[str, Any] = {"importance": self.problem.importance}
        others = [k for k in range(len(self.modes)) if k != goal]
        if goal is None:
            changes["before"] = self._cores(others, outside_target=True)
        else:
            before = self._cores(others, or_target=self.absorbing)
            changes = {"reach": self._side(source, goal) or self._cores([goal]), "before": before}
        if source is None:
            return self._leg(**changes, origin=None)
        return self._leg(**changes, origin=self._seed(source), excursion=not self.continuous)

    def is_blocked(self, source: int | None, goal: int | None) -> bool:
        """Whether there is certainly no such path, as a core is in the way on a line."""
        problem = self.problem
        reach = self.problem.reach
        if source is None and callable(problem.start):
            return False
        if source is None and self._in_a_core(problem.example_state(), but=goal):
            return True
        if not self._skips_nothing:
            return False
        places = [float(mode.centre[0]) for mode in self.modes]
        here = np.sum(problem.example_state()) if source is None else places[source]
        if goal is not None:
            ends = [places[goal]]
        elif isinstance(reach, Region) and reach.score is None:
            ends = [edge for edge in reach.gap if math.isfinite(edge)]
        else:
            return False
        return all(any((here - x) * (end - x) < 0 for x in places) for end in ends)

    @property
    def _skips_nothing(self) -> bool:
        """Whether paths are on a line, and pass every state between two that they have."""
        dynamics = self.problem.dynamics
        if dynamics.shocks or dynamics.resets or dynamics.timers:  # an old copy passes a core
            return False
        jumps = abs(dynamics.jumps.jumps) if dynamics.jumps else np.zeros(1)
        return self.problem.state_size == 1 and (self.continuous or 0 < jumps.min() == jumps.max())

    def _side(self, source: int | None, goal: int) -> Region | None:
        """On a line, the goal's core as a threshold, so that splitting needs nothing learned."""
        if source is None or not self._skips_nothing:
            return None
        mode = self.modes[goal]
        centre = float(mode.centre[0])
        reach = mode.radius / mode.distance()(mode.centre + 1)
        beneath = self.modes[source].centre[0] < centre
        return Above(centre - reach) if beneath else Below(centre + reach)

    def _in_a_core(self, state: State, but: int | None) -> bool:
        gaps = [self._gap(mode, mode.radius) for k, mode in enumerate(self.modes) if k != but]
        return any(self.problem.evaluate(gap, state) <= 0 for gap in gaps)

    def _seed(self, mode: int) -> Floats:
        seeds = self.modes[mode].seeds
        return seeds[0] if seeds.size else np.zeros(1)

    def _leg(self, **changes: object) -> Problem:
        numeric = self.problem.has_numeric_state
        origin = np.ravel(self.problem.example_state()) if numeric else np.zeros(1)
        usual = {"origin": origin, "importance": None, "excursion": False}
        return derived(self.problem, **usual | changes)

    def _of_state(self, function: Function | None) -> Score:
        """The user's function, with its parameters."""
        if function is None:
            return np.sum
        parameters = dict(self.problem.bound(function).parameters)
        return (lambda x: function(x, **parameters)) if parameters else function

    def _features(self) -> Score:
        height: Any = self.height
        if not self.problem.has_numeric_state:
            return lambda x: np.array([1.0 * height(x)])
        if self._uses_height:
            return lambda x: np.concatenate([np.ravel(x), np.array([1.0 * height(x)])])
        return np.ravel

    def _gap(self, mode: Mode, radius: float, *, outside_target: bool = False) -> Score:
        """A function of the state that is at most 0 in the mode's ball of that radius."""
        features = self._features()
        distance = mode.distance()
        in_target = self.in_target
        if mode.common and not outside_target:
            return lambda x: distance(features(x)) - radius

        def gap(x: State) -> Numeric:
            beyond: float = distance(features(x)) - radius
            # As a maximum, a scheme can take it apart into faces.
            return max(beyond, radius if in_target(x) else -radius)

        return gap

    def _cores(
        self, which: Iterable[int], *, outside_target: bool = False, or_target: bool = False
    ) -> Region | None:
        modes = [self.modes[k] for k in which]
        in_target = self.in_target
        gaps = [self._gap(mode, mode.radius, outside_target=outside_target) for mode in modes]
        if or_target and not gaps:
            return self.problem.reach  # type: ignore[return-value]
        nearest = functools.reduce(_lesser, gaps) if gaps else None
        if nearest and or_target:

            def to_target(x: State) -> float:
                return -1.0 if in_target(x) else 1 / _BARELY

            return Below(0, self._unless_old(_lesser(nearest, to_target), to_target))
        return nearest and Below(0, self._unless_old(nearest, _one))

    def _unless_old(self, young: Score, old: Score) -> Score:
        limits = np.max([mode.oldest for mode in self.modes], axis=0)
        return ByAge(young, old, limits) if np.isfinite(limits).any() else young


def _lesser(first: Score, second: Score) -> Score:
    return lambda x: min(first(x), second(x))


def _one(state: State) -> float:
    return 1.0


def _zero(state: State) -> float:
    return 0.0
