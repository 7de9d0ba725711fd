"""`Position.next_jump`, for a process with timers.

Each random timer is a jump whose rate is the sum of its copies' hazards. It fires when the integral
of that reaches an exponential gap, and the copy is chosen by its hazard then. Nothing is drawn
ahead of a step, so copies of a path have different futures.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Protocol, cast

import attrs
import numpy as np

from fkrare.compiler.graph.traced import Traced, where
from fkrare.problems.dynamics import rated_jumps
from fkrare.stepping.choices import covering, picked
from fkrare.stepping.jumps import stops
from fkrare.stepping.jumps.gillespie import checked_rates, landing, race
from fkrare.stepping.jumps.thinning import Gains, thinned
from fkrare.stepping.position import Move, Position, ages_of, recorder_of, timer_clocks_of
from fkrare.stepping.timers.copies import Copies, copies_of, count_at, kept, slots, without
from fkrare.stepping.timers.window import Window, ends_by
from fkrare.typing import Array, Numeric, Truth

_NOT = np.logical_not
_HAZARD = 3.0
"""A window has about so much of each timer's, so 5% of steps end with no jump."""
_MOST_AT_ONCE = 10_000
"""Timers of no length are taken to go on for ever once they have fired so often at one instant."""
_ROUND_OFF = 1e-14
"""Times this close, relative to their size, are the same to a tape's clocks."""


class Favouring(Protocol):
    """A twist, which multiplies the rates and the hazards by factors that hold for a window."""

    @property
    def floor(self) -> Numeric: ...

    def window(self, here: Position, timers: Sequence[Copies], rates: Array) -> Window: ...

    def factors(
        self,
        here: Position,
        timers: Sequence[Copies],
        window: Window,
        rates: Array,
        met: list[Array],
    ) -> Array:
        """For the rated jumps, and then the random timers, whose copies have `met` so much."""


def window_for(here: Position, timers: Sequence[Copies], hazard: float, longest: Numeric) -> Window:
    windows = (each.window(hazard) for each in timers if each.is_random)
    return Window.of(here, timers, functools.reduce(np.minimum, windows, longest))


def next_firing(here: Position, twist: Favouring | None = None, *, leaping: bool = False) -> Move:
    """A step to the next jump of either kind, or else to the end of a window."""
    timers = copies_of(here)
    randoms = [each for each in timers if each.is_random]
    rates = checked_rates(here) if rated_jumps(here.problem.dynamics) else np.zeros(0)
    window = (
        twist.window(here, timers, rates) if twist else window_for(here, timers, _HAZARD, math.inf)
    )
    met = [each.over(window.length)[0] for each in randoms]
    factors = np.ones(len(rates) + len(randoms))
    if twist and len(factors):
        factors = twist.factors(here, timers, window, rates, met)
    of_rates, of_timers = factors[: len(rates)], factors[len(rates) :]

    waits = _waits(here, randoms, window, met, of_timers)
    wait = functools.reduce(np.minimum, waits, window.length)
    until = where(wait < window.length, np.minimum(here.time + wait, window.until), window.until)
    gains = Gains(of_rates, twist.floor) if twist else None
    move, wait, fires = _rated(here, rates, gains, wait, until)

    fired = _fired(timers, [(each <= wait) & (wait < math.inf) for each in waits], window, fires)
    ages, log_weight = _aged(here, timers, wait, fired, of_timers if twist else None)
    state = cast(Array, move.state)
    for copies, own in zip(timers, fired, strict=True):
        state = where(own, state + copies.timer.jump.reshape(np.shape(here.state)), state)
    there = here.at(state, move.time)
    ages = kept(there, _with_instants(here, ages, wait))
    time, failed = stops.end_of_step(here, _short_of_the_stop(here, there, ages, window.stop))
    if twist:
        log_weight = where(
            wait < math.inf,
            log_weight + (move.log_weight if move.log_weight is not None else 0.0),
            0.0,
        )
    return Move(state, time, failed=failed, log_weight=log_weight if twist else None, ages=ages)


def _waits(
    here: Position, randoms: list[Copies], window: Window, met: list[Array], factors: Array
) -> list[Array]:
    """Until each random timer would fire. A tape must give the same path under any twist."""
    clocks = timer_clocks_of(here)
    gaps = clocks.left if clocks else [here.rng.standard_exponential() / each for each in factors]
    triples = zip(randoms, gaps, met, strict=True)
    return [copies.wait_for(gap, window.length, np.sum(own)) for copies, gap, own in triples]


def _rated(
    here: Position, rates: Array, gains: Gains | None, wait: Array, until: Array
) -> tuple[Move, Array, Truth]:
    """The move by the other jumps until then, its length, and whether it got to that time."""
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
    timers: Sequence[Copies], rings: list[Array], window: Window, fires: Truth
) -> list[Array]:
    """A flag for each timer, of which one at most is set. A fixed one goes if no random one does."""
    found = {}
    randoms = [each for each in timers if each.is_random]
    fixed = ((x, due) for x, due in zip(timers, window.due, strict=True) if not x.is_random)
    for copies, is_ready in (*zip(randoms, rings, strict=True), *fixed):
        found[copies] = is_ready & fires
        fires = fires & _NOT(is_ready)
    return [found[each] for each in timers]


def _aged(
    here: Position, timers: Sequence[Copies], wait: Array, fired: list[Array], factors: Array | None
) -> tuple[Array, Numeric]:
    """The ages after the wait, less that of the copy that fired; and the timers' log-weight."""
    randoms = {copies: own for copies, own in zip(timers, fired, strict=True) if copies.is_random}
    met = {copies: copies.over(wait) for copies in randoms}
    uniform: Numeric = 1.0
    log_weight: Numeric = 0.0
    if randoms:
        used = np.stack([np.sum(each[0]) for each in met.values()])
        winner = np.stack(list(randoms.values()))
        clocks = timer_clocks_of(here)
        uniform = clocks.ring(used, winner) if clocks else here.rng.random()
        if factors is not None:
            log_weight = np.sum((factors - 1) * used - where(winner, np.log(factors), 0.0))
    ages = []
    for copies, own in zip(timers, fired, strict=True):
        oldest = np.arange(len(copies.ages)) == 0
        chosen = copies.chosen(met[copies][1], uniform) if copies.is_random else oldest
        ages.append(without(copies.older(wait), chosen & own))
    return np.concatenate(ages), log_weight


def _with_instants(here: Position, ages: Array, wait: Array) -> Array:
    """With the count of the steps at this instant, if a timer has no length."""
    before = ages_of(here)
    assert before is not None
    if len(before) == len(ages):
        return ages
    here.require(
        before[-1] < _MOST_AT_ONCE,
        f"Timers of no length fired {_MOST_AT_ONCE:,} times at one instant, and may do so for "
        "ever. Give one a duration, or a `running` that its own jump makes 0.",
    )
    return np.append(ages, where(wait > 0, 0.0, before[-1] + 1))


def _short_of_the_stop(here: Position, there: Position, ages: Array, stop: Numeric) -> Array:
    """The step's time, but just before the stop while another timer has yet to fire at it."""
    if isinstance(stop, float) and stop == math.inf:
        return there.time
    graph = recorder_of(here).graph
    others = (
        Copies(timer, ages[place], Traced.of(graph, count_at(there, timer)))
        for timer, place in slots(here.problem)
    )
    waiting = functools.reduce(
        operator.or_, (ends_by(x, 0.0) for x in others if not x.is_random), False
    )
    before = np.maximum(stop * (1 - 2.0**-50), here.time)
    return where(waiting & (there.time >= stop), before, there.time)
