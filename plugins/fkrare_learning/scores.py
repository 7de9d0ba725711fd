"""The problem's own functions that the network reads: the scores of its sets, and any features."""

import functools
import math
from collections.abc import Callable, Mapping

import attrs
import numpy as np
from numpy.typing import ArrayLike

import fkrare as fk
from fkrare.typing import Array, Floats, Indices, Numeric
from fkrare_learning.kinds import Readable
from fkrare_learning.sides import Sides

REACH, BEFORE = range(2)
_LEAST = 1e-15
"""A margin at the start that is below this, or above its inverse, is no use as a unit."""
_MOST_SIDES = 8
"""The margins of a target's alternatives are features, unless there are more than this."""

_Set = fk.Region | Callable[..., object] | None


@attrs.frozen(eq=False, slots=False)
class Scores:
    """The scores of the problem's two sets, and any further features.

    Attributes
    ----------
    functions : tuple
        The score of `reach`, that of `before`, and then the features. Each is a formula if it can
        be. A set that has no score is given one that is never in it.
    edges : array of shape (2, 2)
        A set holds the states whose score is outside its row.
    summaries : int
        How many numbers sum up the ages of any timers.
    problem : Problem or None
        Whose timers they are. It is needed only to learn.
    """

    functions: tuple[Readable, ...]
    edges: Floats
    summaries: int = 0
    problem: fk.Problem | None = None

    @classmethod
    def of(cls, problem: fk.Problem, features: Callable[..., ArrayLike] | None) -> "Scores":
        sides = _margins(problem, problem.reach)
        reach = _of_set(problem, problem.reach, sides)
        ends = None if isinstance(problem.before, fk.Region) else _margins(problem, problem.before)
        before = _of_set(problem, problem.before, ends)
        extra = [features] if features else []
        # An importance is only a first guess, unless little else tells the states apart.
        if problem.importance and not (problem.has_numeric_state and reach):
            extra += problem.importance_parts()[0]
        nothing = fk.Formula.of(_outside, problem.state_shape), (-math.inf, 0.0)
        to_reach, reach_edges = reach or nothing
        to_before, before_edges = before or (nothing[0], (-math.inf, math.inf))
        functions = [to_reach, to_before, *(read(problem, each) for each in extra)]
        functions += [sides] if sides and 1 < sides.shape[0] <= _MOST_SIDES else []
        edges = np.array([reach_edges, before_edges])
        if not problem.dynamics.timers:
            return cls(tuple(functions), edges)
        summaries = fk.age_summaries(problem).shape[1]
        return cls(tuple(functions), edges, summaries, problem)

    @classmethod
    def recalled(cls, numbers: Mapping[str, Floats]) -> "Scores":
        """From the numbers of a saved importance."""
        names = [f"score {k}" for k in range(int(numbers["form"][0]))]
        if any(numbers.get(name) is None for name in names):
            raise fk.OptionError(
                "This learned function reads a function of the problem that runs in Python, "
                "which a file cannot hold. Resume the run from its checkpoint to have it again."
            )
        functions = tuple(fk.Formula.from_numbers(numbers[name]) for name in names)
        return cls(functions, numbers["edges"], int(numbers.get("summaries", [0])[0]))

    @property
    def has_before(self) -> bool:
        return bool(np.isfinite(self.edges[BEFORE]).any())

    @functools.cached_property
    def parts(self) -> tuple[fk.Formula, Floats, Floats] | None:
        """Those of `Formula.linear_parts` of the score of `reach`, if it has any."""
        score = self.functions[REACH]
        parts = score.linear_parts() if isinstance(score, fk.Formula) else None
        return parts if parts and len(parts[1]) else None

    @functools.cached_property
    def sides(self) -> Sides | None:
        """Those of `reach`, as functions of the `parts`, if it has several."""
        return self.parts and Sides.of(self.parts[0], self.edges[REACH])

    def values(self, states: Array, times: Floats) -> Floats:
        """Those of the functions, for states as `Particles.states` has them."""
        return np.hstack([values_at(each, states, times) for each in self.functions])

    def at(self, particles: fk.Particles) -> Floats:
        """The `values` of some particles, and then the summaries of their ages."""
        values = self.values(particles.states, particles.times)
        if self.problem is None:
            return values
        return np.hstack([values, fk.age_summaries(self.problem, particles.ages)])

    def gap(self, values: Array, which: int, units: Array | None = None) -> Array:
        """How far each row's score is from `REACH` or `BEFORE`."""
        return self.gap_of(values[:, which], which, units)

    def gap_of(self, score: Array, which: int, units: Array | None = None) -> Array:
        """With `units`, a score that is larger than the first of them counts by its logarithm."""

        def scaled(value: Numeric) -> Numeric:
            return value if units is None else np.arcsinh(value / units[0])

        sides = zip((-1, 1), self.edges[which].tolist(), strict=True)
        gaps = [sign * (scaled(x) - scaled(score)) for sign, x in sides if math.isfinite(x)]
        found: Array = np.minimum(gaps[0], gaps[-1]) if gaps else 0.0 * score
        return found


def _of_set(
    problem: fk.Problem, part: _Set, margins: fk.Formula | None
) -> tuple[Readable, tuple[float, float]] | None:
    """A set's score and its edges. For a predicate or a union, the score is the largest margin."""
    if isinstance(part, fk.Region) and not (margins and margins.shape[0] > 1):
        return read(problem, part.score or _only_coordinate), part.gap
    if margins is None:
        return None
    return _nearest(problem, margins, np.arange(margins.shape[0])), (-math.inf, 0.0)


def _margins(problem: fk.Problem, part: _Set) -> fk.Formula | None:
    """The margins of a set's alternatives. Their units may differ, so each is scaled to start at
    -1.
    """
    function = (part.score or _only_coordinate) if isinstance(part, fk.Region) else part
    if not isinstance(formula := function and read(problem, function), fk.Formula):
        return None
    if isinstance(part, fk.Region):
        score = formula
        low, high = part.gap
        edges = [(sign, edge) for sign, edge in ((-1, low), (1, high)) if math.isfinite(edge)]

        def inside(state: Array, t: Numeric) -> np.bool_:
            value = score.evaluate(np.ravel(state), t)
            return np.any([sign * value >= sign * edge for sign, edge in edges])

        formula = fk.Formula.of(inside, problem.state_shape)
    raw = formula.margins()
    with np.errstate(all="ignore"):
        shortfalls = -np.array(raw.evaluate(np.ravel(problem.example_state()) * 1.0), dtype=float)
    if len(shortfalls) == 1 or not np.all((shortfalls > _LEAST) & (shortfalls < 1 / _LEAST)):
        return raw

    def scaled(state: Array, t: Numeric) -> Array:
        margins: Array = np.array(raw.evaluate(np.ravel(state), t)) / shortfalls
        return margins

    return fk.Formula.of(scaled, problem.state_shape)


def _nearest(problem: fk.Problem, margins: fk.Formula, which: Indices) -> fk.Formula:
    def largest(state: Array, t: Numeric) -> Numeric:
        margin: Numeric = np.max(np.array(margins.evaluate(np.ravel(state), t))[which])
        return margin

    return fk.Formula.of(largest, problem.state_shape)


def _only_coordinate(state: Array) -> Numeric:
    coordinate: Numeric = np.sum(state)
    return coordinate


def _outside(state: object) -> float:
    return -1.0


def read(problem: fk.Problem, function: Callable[..., object]) -> Readable:
    """One of the problem's functions: a formula if it is one, and else bound to its parameters."""
    bound = problem.bound(function)
    try:
        return fk.Formula.of(bound, problem.state_shape) if problem.has_numeric_state else bound
    except fk.ProblemError:
        return bound


def values_at(function: Readable, states: Array, times: Floats) -> Floats:
    """What a function that `read` gave makes of some states, with a row for each."""
    count = len(states)
    if not isinstance(function, fk.Formula):
        places = zip(states, times, strict=True)
        return np.reshape([function.evaluate(x, t, None) for x, t in places], (count, -1))
    columns = function.evaluate(states.reshape(count, -1).T, times)
    columns = columns if function.shape else [columns]
    return np.stack([np.broadcast_to(1.0 * each, count) for each in columns], axis=1)
