"""The running copies of each timer, in one traced step.

A timer's ages are in order, oldest first, and those of copies that do not run are 0. So like copies
have no identity, a new one needs no change, and to cancel the newest is to put 0 in their places.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from fkrare.compiler.graph.reductions import take
from fkrare.compiler.graph.traced import Traced, real, where
from fkrare.compiler.routines import Routine, call
from fkrare.problems.derived import age_columns, room_of
from fkrare.problems.lifetimes import Hazard
from fkrare.problems.problem import Problem
from fkrare.problems.timers import BAD_COUNT, MOST_COPIES, Timer
from fkrare.stepping.position import Position, ages_of, recorder_of, timer_clocks_of
from fkrare.typing import Array, Numeric

_CALL, _COPY = 30.0, 5.0
"""Nominal nanoseconds for a routine, and for each copy that it has room for."""


def slots(problem: Problem) -> Iterator[tuple[Timer, slice]]:
    """Each timer, and where its ages are."""
    term = problem.dynamics.timers
    assert term is not None
    edges = np.cumsum([0, *room_of(problem)]).tolist()
    return zip(term.timers, map(slice, edges, edges[1:]), strict=True)


def count_at(there: Position, timer: Timer) -> Numeric:
    return 1.0 if timer.running is None else real(there.evaluate(timer.running, ()))


def first_few(ages: Array, count: Numeric) -> Array:
    """The ages once all but so many copies are cancelled."""
    return where(np.arange(len(ages)) < count, ages, 0.0)


def without(ages: Array, flags: Array) -> Array:
    """The ages once the flagged copy, if there is one, has fired."""
    return where(np.cumsum(real(flags)) > 0, np.concatenate([ages[1:], [0.0]]), ages)


def kept(there: Position, ages: Array) -> Array:
    """With copies cancelled until as many run as the state there calls for.

    The `ages` may be followed by the times left, whose columns are laid out alike.
    """
    counts = [(place, count_at(there, timer)) for timer, place in slots(there.problem)]
    parts = []
    for half in np.reshape(ages, (-1, age_columns(there.problem))):
        parts += [first_few(half[place], count) for place, count in counts]
        parts.append(half[counts[-1][0].stop :])
    return np.concatenate(parts)


class Met(NamedTuple):
    """A wait, the hazard that the copies meet in it, and flags of one copy."""

    wait: Array
    hazard: Array
    chosen: Array


@attrs.frozen(eq=False, slots=False)
class Copies:
    """Those of one timer, at the start of a step."""

    timer: Timer
    ages: Array
    count: Numeric
    left: Array
    """For each copy, the time to its end if that has been drawn, and else 0."""

    @functools.cached_property
    def live(self) -> Array:
        return np.arange(len(self.ages)) < self.count

    @property
    def is_random(self) -> bool:
        return isinstance(self.timer.after, Hazard)

    @property
    def until_due(self) -> Array:
        """Of a fixed duration, for the oldest copy."""
        left = np.maximum(self.timer.after.mean - self.ages[0], 0.0)
        return where(self.count > 0, left, math.inf)

    @property
    def oldest(self) -> Array:
        return np.equal(np.arange(len(self.ages)), 0)

    def older(self, wait: Numeric) -> Array:
        return where(self.live, self.ages + wait, 0.0)

    def until(self, here: Position, gap: Numeric, limit: Numeric, uniform: Numeric = 0.5) -> Met:
        """Until they have met the hazard `gap`, or the wait is `limit`.

        The uniform chooses a copy, in proportion to the hazards then.
        """
        from fkrare.stepping.timers.hazards import integrated  # numba is slow to import

        routine = attrs.evolve(
            self._routine(integrated, _CALL + _COPY * len(self.ages)), draws=False
        )
        wait, hazard, number = here.call(routine, [gap, limit, uniform, self.count, self.ages], 3)
        return Met(wait, hazard, np.arange(len(self.ages)) == number)

    def drawn(self, here: Position, left: Array) -> Array:
        """The times that the copies have `left`, with a draw for each that has 0."""
        from fkrare.stepping.timers.hazards import drawn  # numba is slow to import

        graph = recorder_of(here).graph
        routine = self._routine(drawn, _COPY)  # most steps call it for one timer, or for none
        lacks = np.sum(real(self.live & (left == 0)))
        # Mostly one copy has just started, and then the others need not be handed over.
        place = np.maximum(self.count - 1, 0.0)
        is_new = (lacks == 1) & (take(left, place) == 0)
        given: list[Numeric] = [1, 1, take(self.ages, place), 0]
        (one,) = call(graph, routine, given, 1, is_new)
        left = where(is_new & (np.arange(len(left)) == place), one, left)
        if len(left) == 1:
            return left
        others = (lacks > 0) & np.logical_not(is_new)
        given = [len(left), self.count, self.ages, left]
        return where(others, call(graph, routine, given, len(left), others), left)

    def _routine(self, make: Callable[..., Routine], cost: float) -> Routine:
        return make(*self.timer.after.tables, cost=cost)


def copies_of(here: Position) -> Sequence[Copies]:
    """The run stops at a count that is bad, or that there is no room for."""
    ages, clocks = ages_of(here), timer_clocks_of(here)
    assert ages is not None
    ages, left = np.reshape(ages, (2, -1))
    found = []
    for timer, place in slots(here.problem):
        count = Traced.of(recorder_of(here).graph, count_at(here, timer))
        room = place.stop - place.start
        here.require((count >= 0) & (count == np.floor(count)), BAD_COUNT)
        # A hot path goes on with fewer copies, so that the search still finds a route that needs
        # them all, and the run then says so.
        here.require((count <= room) | (clocks.is_hot if clocks else False), _no_room(timer, room))
        if isinstance(law := timer.after, Hazard) and law.oldest < math.inf:
            here.require(
                ages[place.start] <= law.oldest,
                f"A duration from {law} is further into its tail than SciPy's functions go. Use "
                "another law.",
            )
        found.append(Copies(timer, ages[place], np.minimum(count, room), left[place]))
    return found


def _no_room(timer: Timer, room: int) -> str:
    fact = f"The count of the timer with the jump {timer.jump.tolist()} would be over {room:,}"
    if room < MOST_COPIES:
        return f"{fact}. Give it a larger `most`, which may be up to {MOST_COPIES:,}."
    return f"{fact}, which is the limit. Bound its count, or make its law exponential."
