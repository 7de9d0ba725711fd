"""The problem's own functions that the network reads: the scores of its sets, and any features."""

import functools
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

import fkrare as fk

REACH, BEFORE = range(2)
_MOST_WEIGHTS = 110
"""Of the parts of a score that are forecast one by one. Each is looked up at every step."""


@attrs.frozen(eq=False, slots=False)
class Scores:
    """`functions` has that of `reach`, that of `before`, and then the features.

    Each is a formula if it can be. A set holds the states whose score is outside its row of
    `edges`. One that has no score is given one that is never in it. `exact` says that they tell
    where every path ends, which they cannot then, nor for objects.
    """

    functions: tuple[Any, ...]
    edges: Any
    exact: bool = True

    @classmethod
    def of(cls, problem: fk.Problem, features: Callable[..., Any] | None) -> "Scores":
        reach, before = (_of_set(problem, part) for part in (problem.reach, problem.before))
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
        )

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
        if self._linear_parts is None or np.isfinite(self.edges[REACH]).all():
            return True
        return bool(self._linear_parts[0].operation[0] not in ("input", "constant"))

    @property
    def parts(self) -> tuple[fk.Formula, Any, Any] | None:
        """For a curved `reach`, those of `Formula.linear_parts` of its score, if they are few."""
        parts = self._linear_parts
        return parts if parts and self.is_curved and 0 < parts[1].size <= _MOST_WEIGHTS else None

    def gap(self, values: Any, which: int) -> Any:
        """How far each row's score is from `REACH` or `BEFORE`."""
        return self.gap_of(values[:, which], which)

    def gap_of(self, score: Any, which: int) -> Any:
        low, high = self.edges[which].tolist()
        if math.isinf(low):
            return high - score
        return score - low if math.isinf(high) else np.minimum(high - score, score - low)


def _of_set(problem: fk.Problem, part: Any) -> tuple[Any, tuple[float, float]] | None:
    if isinstance(part, fk.Region):
        return read(problem, part.score or _only_coordinate), part.gap
    predicate = part and read(problem, part)
    return (predicate.margin(), (-math.inf, 0.0)) if isinstance(predicate, fk.Formula) else None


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
