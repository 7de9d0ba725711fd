"""The least level whose probability is at most a given one, by solving at a few levels.

A *height* is a level times the sign that makes it grow with the rarity.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Floats
from fkrare_solve import exploring
from fkrare_solve.budget import Unsolved
from fkrare_solve.events import Event, Wanted
from fkrare_solve.growth import closed_in

_BEYOND = 1e-10
"""Relative to the heights, a step past one that is more than round-off."""
_MOST_LEVELS = 100


@attrs.frozen(eq=False)
class _Point:
    """Paths enter the level that was `tried` at the `height` or above. That is inf if none does."""

    tried: float
    height: float
    event: Event
    brackets: Floats
    is_proved: bool

    @property
    def ends(self) -> tuple[float, float]:
        return self.brackets[-1, 1], self.brackets[-1, 2]


def solved_level(
    question: fk.Quantile,
    problem: fk.Problem,
    event_of: Callable[[fk.Problem], Event],
    wanted: Wanted,
) -> dict[str, Any]:
    """The fields of `fk.Solution`. `problem` is the question's, as its kernel has it."""
    reach = cast(fk.Above | fk.Below, problem.reach)
    aim = math.log(question.probability)
    sign = -1.0 if isinstance(reach, fk.Below) else 1.0
    points = dict[float, _Point]()

    def at(height: float) -> _Point:
        if len(points) == _MOST_LEVELS:
            raise Unsolved(f"{_MOST_LEVELS} levels were not enough to find the quantile")
        moved = attrs.evolve(reach, level=sign * height)
        event = event_of(attrs.evolve(problem, reach=moved, importance=None))
        brackets, is_proved = closed_in(event)
        heights = event.space.heights[event.space.has(exploring.IN_REACH)]
        entered = float(f"{heights.min():.13g}") if brackets[-1, 2] > -math.inf else math.inf
        points[height] = _Point(height, entered, event, brackets, is_proved)
        return points[height]

    start = attrs.evolve(problem, importance=None).importance_at(problem.example_state())
    point = at(_past(start))
    while (height := _next_height(list(points.values()), aim, start, problem)) is not None:
        at(height)
    point = min((x for x in points.values() if x.ends[0] <= aim), key=lambda x: x.tried)
    # A height that the states have may be one that no path has in time.
    while (
        point.height < math.inf and (following := at(_past(point.height))).ends[1] >= point.ends[0]
    ):
        point = following
    curve = {x.height: x.ends for x in points.values() if x.ends[0] > aim or x.tried >= point.tried}
    if math.inf in curve:  # the level after the last that is attained
        attained = np.unique([start, *(x for x in curve if x < math.inf)])
        top = attained[-1] + (np.diff(attained).min() if len(attained) > 1 else 1.0)
        last = curve.pop(math.inf)
        curve |= {top: last} if point.height == math.inf or point.ends[1] > aim else {}
    log_value = fk.Solution.middle(*point.ends)[0]
    found = point.event.details(log_value, wanted) if log_value > -math.inf else {}
    rows = np.array([(sign * height + 0.0, *ends) for height, ends in sorted(curve.items())])
    return found | {
        "name": "level",
        "curve": rows,
        "brackets": point.brackets,
        "is_proved": point.is_proved,
    }


def _past(height: float) -> float:
    return height + _BEYOND * max(abs(height), 1e-3)


def _next_height(
    points: list[_Point], aim: float, start: float, problem: fk.Problem
) -> float | None:
    """None once no height lies between one that is too likely and one that is not."""
    common = sorted((x for x in points if x.ends[0] > aim), key=lambda x: x.height)
    rare = min((x for x in points if x.ends[0] <= aim), key=lambda x: x.tried, default=None)
    if not common:
        assert rare is not None
        if not (problem.at_horizon or callable(problem.start)):
            return None  # every path has the start's height
        return rare.tried - max(start - rare.tried, 1.0)
    last = common[-1]
    if rare is None:
        span = max(last.height - start, last.height - common[0].height, abs(_past(start) - start))
        fall = common[-2].ends[0] - last.ends[0] if len(common) > 1 else 0.0
        guess = (
            (last.ends[0] - aim) / fall * (last.height - common[-2].height) if fall > 0 else span
        )
        return _past(last.height) + min(guess, 3 * span)
    if rare.tried <= _past(last.height):
        return None
    # The log of the probability is about linear in the height, and the level before may be next.
    share = (last.ends[0] - aim) / (last.ends[0] - rare.ends[0]) if rare.height < math.inf else 0.5
    guess = last.height + share * (
        min(rare.height, rare.tried if rare.height == math.inf else math.inf) - last.height
    )
    return guess if _past(last.height) < guess < rare.tried else _lower(last, rare, points)


def _lower(last: _Point, rare: _Point, points: list[_Point]) -> float:
    """A height between the two: just past the first, or half way if that has just been done."""
    return (
        _past(last.height)
        if points[-1] is rare
        else max((last.height + rare.tried) / 2, _past(last.height))
    )
