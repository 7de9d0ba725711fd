"""The times at which a step must end though nothing jumps.

A wait has no memory, so it may be broken off at any time that does not depend on its own draw.
"""

import functools
import math
from collections.abc import Iterator
from typing import cast

import numpy as np

from fkrare.compiler.graph.bounds import bounds_in
from fkrare.compiler.graph.intervals import Interval
from fkrare.compiler.graph.loops import repeat
from fkrare.compiler.graph.nodes import Untraceable
from fkrare.compiler.graph.reductions import count_below, take
from fkrare.compiler.graph.traced import Traced, where
from fkrare.compiler.recorder import explained
from fkrare.errors import ProblemError
from fkrare.problems.dynamics import rated_jumps
from fkrare.problems.problem import Problem
from fkrare.problems.regions import Region
from fkrare.stepping import endings
from fkrare.stepping.position import Position, recorder_of
from fkrare.typing import Array, Floats, Function, Numeric

_WAITS = 4.0
"""A step looks ahead by this many mean waits. Only exp(-4), or 2%, of waits are broken off."""
_GROWTH = 16.0
"""With no jump in sight, a step looks ahead by this many times the time so far."""
_LAST_TIME = 1e30
"""With no horizon, a path that has not ended by then is taken never to end."""
_HOLD, _SHORTEST_HOLD = 1 / 8, 1 / 1024
"""h changes ever faster toward the horizon, so twisted rates are held for the first share of the
time left. They are held for at least the second share of the horizon, so that it is reached."""
_ROUNDS = 256
"""The most rounds of the search for a change. A sharp one takes about 150, to the time's last
bit."""


def is_timed(problem: Problem) -> bool:
    """Whether the law of a jump process, or its event, changes with time."""
    term = rated_jumps(problem.dynamics)
    rates = term.rates if term else None
    scheduled = _schedule(problem)
    return problem.depends_on_time(rates) or bool(len(scheduled) or any(_moving_sets(problem)))


def next_stop(here: Position) -> Numeric:
    """The first of the horizon, the next reset at a given time, and a pause."""
    times = _schedule(here.problem)
    stops = [here.deadline]
    if len(times):
        table = Traced.of(recorder_of(here).graph, np.append(times, math.inf))
        stops.append(take(table, count_below(table[:-1], here.time, strictly=False)))
    return functools.reduce(np.minimum, stops)


def held_until(here: Position) -> Numeric:
    """The time at which twisted rates must be computed again, if no jump comes first."""
    if (horizon := here.problem.horizon) is None:
        return math.inf
    hold = np.maximum(_HOLD * (horizon - here.time), _SHORTEST_HOLD * horizon)
    until: Numeric = np.minimum(here.time + hold, horizon)
    return until


def look_ahead(here: Position, stop: Numeric, total: Array) -> Array:
    """The stop, or an earlier time by which a jump at this total rate is likely."""
    time = here.time
    length = np.minimum(
        _WAITS / np.maximum(abs(total), 1 / _LAST_TIME), _GROWTH * np.maximum(time, 1.0)
    )
    # The time must advance by a few ulps at least, however high the rate is.
    until: Array = np.minimum(stop, np.maximum(time + length, time * (1 + 2.0**-50)))
    return until


def end_of_step(here: Position, time: Array) -> tuple[Array, Array | bool]:
    """The time at a step's end, and whether the path fails there as it will never move again."""
    if here.problem.horizon is not None:
        return time, False
    if is_timed(here.problem):
        time = where(time > _LAST_TIME, math.inf, time)
    return time, time >= math.inf


def has_moving_sets(problem: Problem) -> bool:
    return any(_moving_sets(problem))


def first_change(here: Position, until: Array) -> Array:
    """The first time at which a set may take in or let go of the resting state, or else `until`.

    It goes forward over the intervals on which bounds show no change, halving the others.
    """
    graph = recorder_of(here).graph
    sets = list(_moving_sets(here.problem))
    if not sets:
        return until
    flags = [Traced.of(graph, endings.inside(here, region, role)) for region, role in sets]

    def search(running: Array, known: Array, length: Array, rounds: Array) -> tuple[Array, ...]:
        # No set changes until `known`, and the next `length` of time is tried.
        end = np.minimum(known + length, until)
        same: Array | bool = True
        for inside, (region, _) in zip(flags, sets, strict=True):
            surely, maybe = over_time(here, inside, known, end, region)
            same = same & where(inside, surely > 0, maybe <= 0)
        middle = known + (end - known) / 2
        # A change is located once no float lies between the ends.
        found = np.logical_not(same) & ((middle <= known) | (middle >= end))
        again = np.logical_not(found | (same & (end >= until))) & (rounds < _ROUNDS)
        length = where(same, 2.0, 0.5) * (end - known)
        return again, where(same | found, end, known), length, rounds + (known > here.time)

    always = Traced.of(graph, until > here.time)
    return repeat(always, search, here.time, until - here.time, 0.0)[0]


def over_time(
    here: Position, value: Traced, first: Numeric, last: Numeric, function: Region | Function | None
) -> Interval:
    """Bounds on what one of the problem's functions gave here, between two times."""
    try:
        return bounds_in(value, cast(Traced, here.time).node, (first, last))
    except Untraceable:
        score = function.score if isinstance(function, Region) else function
        assert score is not None
        bound = here.problem.bound(score)
        obstacle = recorder_of(here).obstacles.get(bound.role)
        why = f" It could not be read, as {explained(obstacle)}" if obstacle else ""
        raise ProblemError(
            f"{bound.subject} takes `t`, so a jump process needs bounds on it between its jumps, "
            "and they cannot be found. Write it with arithmetic and `if`, and a table with "
            f"np.interp or np.searchsorted.{why}"
        ) from None


def _schedule(problem: Problem) -> Floats:
    """The times after 0 at which resets are due, in order."""
    return np.unique([t for each in problem.dynamics.resets for t in each.at or () if t > 0])


def _moving_sets(problem: Problem) -> Iterator[tuple[Region | Function | None, str]]:
    """The sets that depend on `t` and are watched along the path, each with its role."""
    sets = [(None if problem.at_horizon else problem.reach, "reach"), (problem.before, "before")]
    sets += [(each.when, "when") for each in problem.dynamics.resets]
    return (each for each in sets if problem.depends_on_time(each[0]))
