"""Jumps on a tape, by the random time change (Kurtz 1980; Anderson 2007).

Each kind of jump has a clock, which runs at its rate and has a stream of gaps. A small change to a
tape then leaves most of the jumps where they were.
"""

import math
from collections.abc import Sequence

import numpy as np

from fkrare.compiler.graph.nodes import needed_for
from fkrare.compiler.graph.quantiles import exponential_at
from fkrare.compiler.graph.traced import Traced, real, where
from fkrare.problems.problem import Problem
from fkrare.stepping.taping.draws import Tape
from fkrare.typing import Array, Floats, Numeric

_ROUND_OFF = 1e-14
"""A step that ends this close to a clock's time, relative to the time, has arrived at it."""
_EPOCHS, _SHORTER = 6, 8.0
"""How many epochs there are, and by what factor the time left falls from one to the next."""
_CHANGE = 16.0
"""A jump's clock is wound afresh when its rate has risen or fallen by this factor."""
SPARE, _APART = 29, 11
"""The streams for such gaps, and how far apart among them those of two kinds of jump lie."""
_TINY = 1e-300
"""Keeps a gap that has underflowed from ringing at the rate 0."""


def epochs_of(problem: Problem) -> Floats:
    """The times at which all clocks are wound afresh, from other streams. A gap has no memory.

    A short stay in the target may have to cover the horizon. If its time were a sum of all the
    earlier gaps, the least change of the tape or of the heat would lose it.
    """
    if not (problem.at_horizon and problem.horizon and problem.dynamics.timers):
        return np.zeros(0)
    return np.asarray(problem.horizon * (1 - _SHORTER ** -np.arange(1.0, _EPOCHS + 1)))


class Clocks:
    """The clocks in one traced step. Their streams are numbered from `first`.

    Attributes
    ----------
    left : traced
        For each, what remains of its gap.
    wait, winner : traced
        After `race`, the time until the first of them rings, and flags of which that is.
    """

    def __init__(self, tape: Tape, left: Array, first: Numeric) -> None:
        self._tape = tape
        self.left = left
        self._first = first
        self._rates: Numeric = 0.0
        self.wait: Numeric = math.inf
        self.winner: Array = np.zeros(len(left), bool)

    def wound(self, when: Numeric = True) -> Array:
        """The first gaps."""
        streams = (self._first + k for k in range(len(self.left)))
        return self._tape.gap(np.concatenate([self._tape.read(k, 1, when) for k in streams]))

    def race(self, rates: Array) -> None:
        """Let them run at these rates. The last call is the one that counts."""
        waits = (self.left + _TINY) / abs(rates)
        self._rates = rates
        self.wait = np.min(waits)
        self.winner = _first_of(waits <= self.wait)  # hot gaps may all be 0

    def after(self, began: Array, ended: Numeric) -> Array:
        """What is left of each gap at the end of the step. A clock that rang has a new one."""
        rang = (ended * (1 + _ROUND_OFF) >= began + self.wait) & (self.wait < math.inf)
        left = np.maximum(self.left - self._rates * where(rang, self.wait, ended - began), 0.0)
        return where(self.winner & rang, self._next_gap(self._stream_of(self.winner), rang), left)

    def _stream_of(self, chosen: Array) -> Numeric:
        return self._first + _number_of(chosen)

    def _next_gap(self, stream: Numeric, when: Numeric) -> Array:
        return self._tape.gap(self._tape.read(stream, 1, when)[0])


class JumpClocks(Clocks):
    """One for each kind of jump. When its rate has changed many times over, it is wound afresh.

    A jump at a rate that has fallen far is rare. With the old gap, it would need that to end in a
    narrow window, which no heat makes likelier. A new gap has only to be short. It is read from one
    of the `SPARE` streams, by the rate's size, and so stays in place however many jumps came first.

    Attributes
    ----------
    paces, spares : traced
        For each, its rate when it was last so wound or else first ran, and its spare stream or 0.
    """

    def __init__(self, tape: Tape, rows: Sequence[Array], first: Numeric, spare: int) -> None:
        self._before = self.left, self.paces, self.spares = rows
        self._spare = spare
        super().__init__(tape, self.left, first)

    def race(self, rates: Array) -> None:
        self.left, self.paces, self.spares = self._before
        if not _is_on_or_off(rates):  # which spares the commonest models half the cost of a step
            self._rewind(abs(rates))
        super().race(rates)

    def _rewind(self, sizes: Array) -> None:
        left, paces, spares = self._before
        paces = where(paces > 0, paces, sizes)
        changed = (sizes > 0) & ((sizes > _CHANGE * paces) | (paces > _CHANGE * sizes))
        chosen = _first_of(changed)  # any others wait for the next steps
        size = np.sum(where(chosen, sizes, 0.0))
        place = _APART * _number_of(chosen) + np.floor(np.log(size) / math.log(_CHANGE))
        stream = self._spare + where(abs(place) < math.inf, place % SPARE, 0.0)
        self.left = where(chosen, self._next_gap(stream, size > 0), left)
        self.paces = where(chosen, sizes, paces)
        self.spares = where(chosen, stream, spares)

    def _stream_of(self, chosen: Array) -> Numeric:
        spare = np.sum(where(chosen, self.spares, 0.0))
        return where(spare > 0, spare, super()._stream_of(chosen))


class TimerClocks(Clocks):
    """One for each random timer, which runs at the sum of its copies' hazards.

    With a number for each copy's own life, lives that must end close together would be a thin tube
    among the tapes, along which no move gets far. Here the time of the first is one free number.
    """

    @property
    def is_hot(self) -> Array:
        hot: Array = self._tape.heat > 1
        return hot

    def choice(self, winner: Array) -> Array:
        """A uniform number that chooses among the copies of the timer that fires."""
        number, self._next = self._tape.read(self._stream_of(winner), 2, np.sum(real(winner)) > 0)
        uniform: Array = np.exp(-exponential_at(number))
        return uniform

    def use(self, hazards: Array, winner: Array) -> None:
        """After the `choice`, take these off the gaps, and give the winner a new one."""
        self.left = where(winner, self._tape.gap(self._next), np.maximum(self.left - hazards, 0.0))


def _is_on_or_off(rates: Array) -> bool:
    """Whether each is a constant that conditions switch on, as far as its form shows."""
    sources = rates.sources if isinstance(rates, Traced) else []
    return all(
        node.flag
        or node.operation in ("constant", "multiply", "gather")
        or (node.operation == "where" and any(each.index == 0 for each in node.operands))
        for node in needed_for(sources, lambda node: () if node.flag else node.operands)
    )


def _first_of(flags: Array) -> Array:
    first: Array = flags & (np.cumsum(real(flags)) == 1)
    return first


def _number_of(chosen: Array) -> Array:
    number: Array = np.sum(where(chosen, np.arange(len(chosen), dtype=float), 0.0))
    return number
