"""The running copies of each timer, in one traced step.

A timer's ages are in order, oldest first, and those of copies that do not run are 0. So like copies
have no identity, a new one needs no change, and to cancel the newest is to put 0 in their places.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import cast

import attrs
import numpy as np

from fkrare.compiler.graph.loops import repeat
from fkrare.compiler.graph.traced import Traced, real, where
from fkrare.problems.derived import room_of
from fkrare.problems.lifetimes import Hazard
from fkrare.problems.problem import Problem
from fkrare.problems.timers import BAD_COUNT, MOST_COPIES, Timer
from fkrare.stepping.choices import pick
from fkrare.stepping.position import Position, ages_of, recorder_of, timer_clocks_of
from fkrare.typing import Array, Numeric

_SLIGHT = 1e-7
"""A smaller part of a cumulative hazard is lost to round-off in a difference."""
_CLOSE = 1e-4
"""From a miss of this much in the log, one more of Newton's steps leaves about its square."""
_MOST_ROUNDS, _NARROW = 200, 1e-15
_TINY = 1e-300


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
    """All the ages, with copies cancelled until as many run as the state there calls for."""
    places = list(slots(there.problem))
    own = [first_few(ages[place], count_at(there, timer)) for timer, place in places]
    return np.concatenate([*own, ages[places[-1][1].stop :]])


@attrs.frozen(eq=False, slots=False)
class Copies:
    """Those of one timer, at the start of a step."""

    timer: Timer
    ages: Array
    count: Numeric

    @functools.cached_property
    def live(self) -> Array:
        return np.arange(len(self.ages)) < self.count

    @property
    def law(self) -> Hazard:
        law: Hazard = self.timer.after
        return law

    @property
    def is_random(self) -> bool:
        return isinstance(self.timer.after, Hazard)

    @property
    def time_left(self) -> Array:
        """Of a fixed duration, for the oldest copy."""
        left = np.maximum(self.timer.after.mean - self.ages[0], 0.0)
        return where(self.count > 0, left, math.inf)

    @functools.cached_property
    def _so_far(self) -> Array:
        return self.law(self.ages)[0]

    def older(self, wait: Numeric) -> Array:
        return where(self.live, self.ages + wait, 0.0)

    def over(self, wait: Numeric) -> tuple[Array, Array]:
        """For each copy, the hazard that it meets in so long, and its hazard then."""
        total, hazard = self.law(self.ages + wait)
        met = total - self._so_far
        met = where(met < _SLIGHT * self._so_far, hazard * wait, met)
        return where(self.live, met, 0.0), where(self.live, hazard, 0.0)

    def window(self, hazard: float) -> Array:
        """A time in which they meet about so much hazard in all."""
        ends = [(self.ages[0], self._so_far[0])]
        if len(self.ages) > 1:
            ends.append(
                tuple(np.min(where(self.live, x, 1 / _TINY)) for x in (self.ages, self._so_far))
            )
        waits = (self.law.wait(*each, hazard / self.count) for each in ends)
        return where(self.count > 0, functools.reduce(np.minimum, waits), math.inf)

    def wait_for(self, gap: Array, window: Array, total: Array) -> Array:
        """When they have met the hazard `gap`. It is infinite unless the window's `total` has it.

        Newton's method on the logs is exact for a power of the time. A step that would leave the
        bracket bisects it instead, as one may at a kink or at the end of a law.
        """
        gap = np.maximum(gap, _TINY)
        rings = cast(Traced, gap <= total)

        def improve(
            running: Array, wait: Array, low: Array, high: Array, rounds: Array
        ) -> tuple[Array, ...]:
            met, hazard = (np.sum(each) for each in self.over(wait))
            miss = np.log(gap / met)
            low, high = where(met < gap, wait, low), where(met < gap, high, wait)
            newton = wait * np.exp(miss * met / (wait * hazard))
            is_inside = (low <= newton) & (newton <= high)
            middle = where(low > 0, np.sqrt(low) * np.sqrt(high), high / 16)
            is_close = is_inside & (abs(miss) < _CLOSE)
            is_narrow = (high - low <= _NARROW * high) | (high < _TINY) | (rounds > _MOST_ROUNDS)
            is_inside = is_inside & (newton > 0) & ((rounds < 6) | (rounds % 2 == 0))
            following = where(is_close | is_inside, newton, middle)
            again = np.logical_not(is_close | is_narrow)
            return again, where(is_narrow, high, following), low, high, rounds + 1

        guess = np.maximum(window * (gap / total), _TINY)
        return where(rings, repeat(rings, improve, guess, 0.0, window, 0.0)[0], math.inf)

    def chosen(self, hazards: Array, uniform: Numeric) -> Array:
        """Flags of the copy that fires, in proportion to the hazards."""
        if len(self.ages) == 1:
            return np.ones(1, bool)
        return pick(where(self.live, hazards + _TINY, 0.0), uniform)


def copies_of(here: Position) -> Sequence[Copies]:
    """The run stops at a count that is bad, or that there is no room for."""
    ages, clocks = ages_of(here), timer_clocks_of(here)
    assert ages is not None
    found = []
    for timer, place in slots(here.problem):
        count = Traced.of(recorder_of(here).graph, count_at(here, timer))
        room = place.stop - place.start
        here.require((count >= 0) & (count == np.floor(count)), f"{BAD_COUNT}.")
        # A hot path goes on with fewer copies, so that the search still finds a route that needs
        # them all, and the run then says so.
        here.require((count <= room) | (clocks.is_hot if clocks else False), _no_room(timer, room))
        if isinstance(law := timer.after, Hazard) and law.oldest < math.inf:
            here.require(
                ages[place.start] <= law.oldest,
                f"A duration from {law} is further into its tail than SciPy's functions go. Use "
                "another law.",
            )
        found.append(Copies(timer, ages[place], np.minimum(count, room)))
    return found


def _no_room(timer: Timer, room: int) -> str:
    fact = f"More than {room:,} copies of the timer with the jump {timer.jump.tolist()} would run"
    if room < MOST_COPIES:
        return f"{fact}. Give it a larger `most`, which may be up to {MOST_COPIES:,}."
    return f"{fact}, which is the limit. Bound its count, or make its law exponential."
