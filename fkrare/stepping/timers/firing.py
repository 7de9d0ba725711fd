"""`Position.next_jump`, for a process with timers."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Protocol, cast

import attrs
import numpy as np

from fkrare.compiler.graph.traced import where
from fkrare.problems.derived import age_columns, room_of
from fkrare.problems.dynamics import rated_jumps
from fkrare.problems.lifetimes import Fixed
from fkrare.stepping.choices import covering, picked
from fkrare.stepping.jumps import stops
from fkrare.stepping.jumps.gillespie import checked_rates, landing, race
from fkrare.stepping.jumps.thinning import Gains, thinned
from fkrare.stepping.position import Move, Position, ages_of, timer_clocks_of
from fkrare.stepping.timers.copies import Copies, copies_of, count_at, kept, slots, without
from fkrare.stepping.timers.races import TAPED_HAZARD, ByEnds, ByHazards
from fkrare.stepping.timers.window import Window, ends_by
from fkrare.typing import Array, Numeric, Truth

_NOT = np.logical_not
_MOST_AT_ONCE = 10_000
"""Timers of no length are taken to go on for ever once they have fired so often at one instant."""
_ROUND_OFF = 1e-14
"""Times this close, relative to their size, are the same to a tape's clocks."""


class Favouring(Protocol):
    """A twist, which multiplies the rates and the hazards by factors that hold for a window."""

    @property
    def floor(self) -> Numeric: ...

    def factors(
        self, here: Position, timers: Sequence[Copies], rates: Array
    ) -> tuple[Window, Array]:
        """The window, and a factor for each rated jump and then for each random timer."""


def next_firing(here: Position, twist: Favouring | None = None, *, leaping: bool = False) -> Move:
    """A step to the next jump of either kind, or else to the end of a window."""
    timers = copies_of(here)
    randoms = [each for each in timers if each.is_random]
    rates = checked_rates(here) if rated_jumps(here.problem.dynamics) else np.zeros(0)
    timed: ByEnds | ByHazards
    gains = None
    if twist and len(rates) + len(randoms):
        window, factors = twist.factors(here, timers, rates)
        gains = Gains(factors[: len(rates)], twist.floor)
        timed = ByHazards(here, randoms, window.length, factors[len(rates) :])
    elif timer_clocks_of(here):
        window = Window.of(here, timers, TAPED_HAZARD / np.sum(rates) if len(rates) else math.inf)
        timed = ByHazards(here, randoms, window.length, None)
    else:
        window = Window.of(here, timers)
        timed = ByEnds(here, randoms)

    wait = functools.reduce(np.minimum, timed.waits, window.length)
    until = where(wait < window.length, np.minimum(here.time + wait, window.until), window.until)
    move, wait, fires = _rated(here, rates, gains, wait, until)
    ends = zip(timed.waits, timed.ring, strict=True)
    rings = [(own <= wait) & (wait < math.inf) & ring for own, ring in ends]
    fired = _fired(timers, rings, [due & (wait >= window.length) for due in window.due], fires)
    chosen = dict(zip(randoms, timed.end(wait, [fired[each] for each in randoms]), strict=True))

    state = cast(Array, move.state)
    parts = []
    for each in timers:
        state = where(fired[each], state + each.timer.jump.reshape(np.shape(here.state)), state)
        parts.append(without(each.older(wait), chosen.get(each, each.oldest & fired[each])))
    has_jumped = functools.reduce(
        operator.or_, fired.values(), cast(Truth, np.any(move.state != here.state))
    )
    parts.append(counters := _counters(here, wait, has_jumped))
    if isinstance(timed, ByEnds) and randoms:
        parts += [*timed.left(timers), np.zeros(len(counters))]
    there = here.at(state, move.time)
    ages = kept(there, np.concatenate(parts))
    time, failed = stops.end_of_step(here, _short_of_the_stop(here, there, ages, window.stop))
    logs = [each for each in (move.log_weight, timed.log_weight) if each is not None]
    log_weight = where(wait < math.inf, sum(logs), 0.0) if logs else None
    return Move(state, time, failed=failed, log_weight=log_weight, ages=ages)


def _rated(
    here: Position, rates: Array, gains: Gains | None, wait: Array, until: Array
) -> tuple[Move, Array, Truth]:
    """The move by the other jumps until then, its length, and whether it got so far."""
    term = rated_jumps(here.problem.dynamics)
    if term is None:
        return Move(here.state, until), wait, True
    if here.problem.depends_on_time(term.rates):
        move = thinned(attrs.evolve(here, pause=until), gains)
        is_whole = move.time >= until
        return move, where(is_whole, wait, move.time - here.time), is_whole
    is_steered = gains is not None and timer_clocks_of(here) is None
    own, edges, mark = race(here, gains.factors * rates if gains and is_steered else rates)
    jumps = (here.time + own <= until * (1 + _ROUND_OFF)) & (own < math.inf)
    wait = where(jumps, np.minimum(own, wait), wait)
    state = where(jumps, landing(here, edges, mark), here.state)
    time = where(jumps, np.minimum(here.time + own, until), until)
    log_weight = None
    if gains:
        factor = where(jumps, picked(covering(edges, mark), gains.factors), 1.0)
        log_weight = np.sum((gains.factors - 1) * rates) * wait - np.log(factor)
    return Move(state, time, log_weight=log_weight), wait, _NOT(jumps)


def _fired(
    timers: Sequence[Copies], rings: list[Array], dues: list[Array], fires: Truth
) -> dict[Copies, Array]:
    """A flag for each timer, of which one at most is set. Random ones go before fixed ones."""
    found = {}
    randoms = [each for each in timers if each.is_random]
    fixed = ((x, due) for x, due in zip(timers, dues, strict=True) if not x.is_random)
    for copies, is_ready in (*zip(randoms, rings, strict=True), *fixed):
        found[copies] = is_ready & fires
        fires = fires & _NOT(is_ready)
    return found


def _counters(here: Position, wait: Array, has_jumped: Truth) -> Array:
    """The time since the last jump, and if a timer has no length the steps at this instant."""
    problem = here.problem
    since, *steps = cast(Array, ages_of(here))[sum(room_of(problem)) : age_columns(problem)]
    since = where(has_jumped | (wait == math.inf), 0.0, since + wait)
    if not steps:
        return np.stack([since])
    here.require(
        steps[0] < _MOST_AT_ONCE,
        f"Timers of no length fired {_MOST_AT_ONCE:,} times at one instant, and may do so for "
        "ever. Give one a duration, or a `running` that its own jump makes 0.",
    )
    return np.stack([since, where(wait > 0, 0.0, steps[0] + 1)])


def _short_of_the_stop(here: Position, there: Position, ages: Array, stop: Numeric) -> Array:
    """The step's time, but just before the stop while another timer has yet to fire at it."""
    if isinstance(stop, float) and stop == math.inf:
        return there.time
    waiting: Truth = False
    for timer, place in slots(here.problem):
        if isinstance(timer.after, Fixed):
            left = where(count_at(there, timer) > 0, timer.after.mean - ages[place.start], math.inf)
            waiting = waiting | ends_by(left, timer.after.mean, 0.0)
    before = np.maximum(stop * (1 - 2.0**-50), here.time)
    return where(waiting & (there.time >= stop), before, there.time)
