"""The problem's own functions that the network reads: the scores of its sets, and any features."""

import functools
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare_learning.evening import evened

REACH, BEFORE = range(2)
_LEAST = 1e-15
_MOST_WEIGHTS = 600
"""Of the parts of a score that are forecast one by one, if over two. Each step looks them up."""


@attrs.frozen(eq=False, slots=False)
class Scores:
    """`functions` has that of `reach`, that of `before`, and then the features.

    Each is a formula if it can be. A set holds the states whose score is outside its row of
    `edges`. One that has no score is given one that is never in it. `exact` says that they tell
    where every path ends, which they cannot then, nor for objects. If `reach` is a union, `sides`
    has the margins of its alternatives.
    """

    functions: tuple[Any, ...]
    edges: Any
    exact: bool = True
    sides: fk.Formula | None = None

    @classmethod
    def of(cls, problem: fk.Problem, features: Callable[..., Any] | None) -> "Scores":
        sides = _margins(problem, problem.reach)
        reach = _of_set(problem, problem.reach, sides)
        if reach and isinstance(problem.reach, fk.Region):
            reach = evened(problem, *reach)
        ends = None if isinstance(problem.before, fk.Region) else _margins(problem, problem.before)
        before = _of_set(problem, problem.before, ends)
        extra = [features] if features else []
        # An importance is only a first guess, unless little else tells the states apart.
        if problem.importance and not (problem.has_numeric_state and reach):
            extra += problem.importance_parts()[0]
        nothing = fk.Formula.of(_outside, problem.state_shape), (-math.inf, 0.0)
        scores, edges = zip(reach or nothing, before or nothing, strict=True)
        functions = *scores, *(read(problem, each) for each in extra)
        return cls(
            functions,
            np.array(edges),
            problem.has_numeric_state and bool(reach and (before or problem.before is None)),
            sides if sides and sides.shape[0] > 1 else None,
        )

    def toward(self, problem: fk.Problem, which: Any) -> "Scores":
        """With the gap to some of the `sides` in place of that to all of `reach`."""
        assert self.sides is not None
        functions = _nearest(problem, self.sides, which), *self.functions[1:]
        return attrs.evolve(self, functions=functions, sides=None)

    @property
    def are_formulas(self) -> bool:
        return all(isinstance(each, fk.Formula) for each in self.functions)

    @functools.cached_property
    def _linear_parts(self) -> tuple[fk.Formula, Any, Any] | None:
        score = self.functions[REACH]
        return score.linear_parts() if isinstance(score, fk.Formula) else None

    @functools.cached_property
    def is_curved(self) -> bool:
        """Whether `reach` may be other than a half-space, and so have several sides."""
        parts = self._linear_parts
        return parts is None or parts[0].operation[0] not in ("input", "constant")

    @property
    def parts(self) -> tuple[fk.Formula, Any, Any] | None:
        """For a curved `reach`, those of `Formula.linear_parts` of its score, if they are few."""
        if not ((parts := self._linear_parts) and self.is_curved and len(parts[1])):
            return None
        return parts if len(parts[1]) <= 2 or parts[1].size <= _MOST_WEIGHTS else None

    def gap(self, values: Any, which: int) -> Any:
        """How far each row's score is from `REACH` or `BEFORE`."""
        return self.gap_of(values[:, which], which)

    def gap_of(self, score: Any, which: int) -> Any:
        low, high = self.edges[which].tolist()
        if math.isinf(low):
            return high - score
        return score - low if math.isinf(high) else np.minimum(high - score, score - low)


def _of_set(
    problem: fk.Problem, part: Any, margins: fk.Formula | None
) -> tuple[Any, tuple[float, float]] | None:
    if isinstance(part, fk.Region) and not (margins and margins.shape[0] > 1):
        return read(problem, part.score or _only_coordinate), part.gap
    if margins is None:
        return None
    return _nearest(problem, margins, np.arange(margins.shape[0])), (-math.inf, 0.0)


def _margins(problem: fk.Problem, part: Any) -> fk.Formula | None:
    """Of the alternatives of a set. They may be in other units, so all start from -1."""
    function = (part.score or _only_coordinate) if isinstance(part, fk.Region) else part
    if not isinstance(formula := function and read(problem, function), fk.Formula):
        return None
    if isinstance(part, fk.Region):
        score, (low, high) = formula, part.gap
        edges = [(sign, edge) for sign, edge in ((-1, low), (1, high)) if math.isfinite(edge)]

        def inside(state: Any, t: Any) -> Any:
            value = score.evaluate(np.ravel(state), t)
            return np.any([sign * value >= sign * edge for sign, edge in edges])

        formula = fk.Formula.of(inside, problem.state_shape)
    raw = formula.margins()
    with np.errstate(all="ignore"):
        shortfalls = -np.array(raw.evaluate(np.ravel(problem.example_state()) * 1.0), dtype=float)
    if len(shortfalls) == 1 or not np.all((shortfalls > _LEAST) & (shortfalls < 1 / _LEAST)):
        return raw

    def scaled(state: Any, t: Any) -> Any:
        return np.array(raw.evaluate(np.ravel(state), t)) / shortfalls

    return fk.Formula.of(scaled, problem.state_shape)


def _nearest(problem: fk.Problem, margins: fk.Formula, which: Any) -> fk.Formula:
    def largest(state: Any, t: Any) -> Any:
        return np.max(np.array(margins.evaluate(np.ravel(state), t))[which])

    return fk.Formula.of(largest, problem.state_shape)


def _only_coordinate(state: Any) -> Any:
    return np.sum(state)


def _outside(state: Any) -> float:
    return -1.0


def read(problem: fk.Problem, function: Callable[..., Any]) -> Any:
    """As a formula if it is one, and else with the problem's parameters."""
    bound = problem.bound(function)
    try:
        return fk.Formula.of(bound, problem.state_shape) if problem.has_numeric_state else bound
    except fk.ProblemError:
        return bound


def rates_at(rates: Any, states: Any, times: Any) -> Any:
    """Of a jump process, as `read` gives them, with a row for each state."""
    count = len(states)
    if not isinstance(rates, fk.Formula):
        places = zip(states, times, strict=True)
        return np.reshape([rates.evaluate(x, t, None) for x, t in places], (count, -1))
    columns = rates.evaluate(states.reshape(count, -1).T, times)
    columns = columns if rates.shape else [columns]
    return np.stack([np.broadcast_to(1.0 * each, count) for each in columns], axis=1)
