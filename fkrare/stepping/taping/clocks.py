"""Jumps on a tape, by the random time change (Kurtz 1980; Anderson 2007).

Each kind of jump has a clock, which runs at its rate and has a stream of gaps. A small change to a
tape then leaves most of the jumps where they were.
"""

import math

import numpy as np

from fkrare.compiler.graph.quantiles import exponential_at
from fkrare.compiler.graph.traced import real, where
from fkrare.problems.problem import Problem
from fkrare.stepping.taping.draws import Tape
from fkrare.typing import Array, Floats, Numeric

_ROUND_OFF = 1e-14
"""A step that ends this close to a clock's time, relative to the time, has arrived at it."""
_EPOCHS, _SHORTER = 6, 8.0
"""How many times that is done, and by what factor the time left falls from one to the next."""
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
        # Hot gaps may all be 0, so a tie goes to the first.
        firsts = waits <= self.wait
        self.winner = firsts & (np.cumsum(real(firsts)) == 1)

    def after(self, began: Array, ended: Numeric) -> Array:
        """What is left of each gap at the end of the step. A clock that rang has a new one."""
        rang = (ended * (1 + _ROUND_OFF) >= began + self.wait) & (self.wait < math.inf)
        left = np.maximum(self.left - self._rates * where(rang, self.wait, ended - began), 0.0)
        stream = self._first + np.sum(where(self.winner, np.arange(len(left), dtype=float), 0.0))
        return where(self.winner & rang, self._tape.gap(self._tape.read(stream, 1, rang)[0]), left)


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
        stream = self._first + np.sum(where(winner, np.arange(len(winner), dtype=float), 0.0))
        number, self._next = self._tape.read(stream, 2, np.sum(real(winner)) > 0)
        uniform: Array = np.exp(-exponential_at(number))
        return uniform

    def use(self, hazards: Array, winner: Array) -> None:
        """After the `choice`, take these off the gaps, and give the winner a new one."""
        self.left = where(winner, self._tape.gap(self._next), np.maximum(self.left - hazards, 0.0))
