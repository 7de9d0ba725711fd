"""The jumps of a `JumpDiffusion`, around the steps of any backend.

Candidates come at a rate that the backend names, its *ceiling*, and each is a jump with the chance
rate / ceiling (Lewis and Shedler 1979). A step ends at a candidate, and the next is the jump alone,
so the regions are tested on both sides of it.
"""

import math
from typing import Protocol

import attrs
import numpy as np
from numpy.typing import ArrayLike

from fkrare.compiler.graph.traced import Traced, real, where
from fkrare.stepping.backend import PathBackend
from fkrare.stepping.jumps.thinning import require_integrable
from fkrare.stepping.position import Move, Position, clocks_of, recorder_of
from fkrare.typing import Array, Numeric

_LEAST_GAIN, _MOST_GAIN = -3.0, 60.0
"""Limits on the log of the gain. The first bounds a jump's weight. The second avoids overflow."""
_NEWEST = 0.25
"""The weight of the latest value in the gain, which is an exponential moving average."""
_ROUND_OFF = 1e-14
"""A step that ends this close to a candidate, relative to the time, has arrived at it."""


class TwistOfJumps(Protocol):
    """The contract of `Twisted.jump`."""

    def __call__(
        self, here: Position, move: Move, *, rehearsing: bool = False
    ) -> tuple[Numeric, Numeric, dict[int, Numeric]]: ...


class ShockStep:
    """One traced step. Under a twist, jumps come `gain` times as often as they should."""

    def __init__(self, backend: PathBackend, here: Position, twist: TwistOfJumps | None) -> None:
        shocks, motion = here.problem.dynamics.shocks, here.problem.dynamics.diffusion
        assert shocks is not None
        assert motion is not None
        self._backend = backend
        self._here = here
        self._twist = twist
        self._shocks = shocks
        self._walls = motion.walls
        self._graph = recorder_of(here).graph
        self._clocks = clocks_of(here)
        self._exponential = (
            self._clocks.left[0] if self._clocks else here.rng.standard_exponential()
        )
        self._rate = real(Traced.of(self._graph, here.evaluate(shocks.rate, ())))
        here.require(
            (self._rate >= 0) & (self._rate < math.inf), "The rate is negative, NaN or infinite"
        )
        self._gain: Numeric = 1.0
        self._gain_on_tape: Numeric | None = None
        self._record: dict[int, Numeric] = {}
        self._wait(None)

    def step(self, due: Array, owed: Numeric) -> tuple[Move, tuple[Array, Array]]:
        """The move, and the next values of the particle's two numbers.

        `due` is the ceiling if the path is at a candidate, and else 0. `owed` is the log-weight for
        a candidate that came too soon. It is paid with the jump, which makes up for it. Between
        candidates that number is the last gain instead, or 0.
        """
        here = self._here
        at_candidate = due > 0
        landing, of_draws = self._landing(at_candidate)
        if of_draws is not None:  # one draw's gain may be far too low, and a jump's weight too high
            steady = owed + _NEWEST * (self._gain - owed)
            self._gain = where(at_candidate | (owed <= 0), self._gain, steady)
        move = self._backend.step(attrs.evolve(here, wait=self._wait))
        rate = self._shocks.rate
        last = move.time >= (here.problem.horizon or math.inf)
        require_integrable(
            here, rate, move.time, lambda t: here.at(here.state, t).evaluate(rate, (), when=last)
        )
        # A hit may be placed within its step, but it rests on the wait for the whole of that.
        end = move.time if move.aim is None else where(move.reached, move.aim.time, move.time)
        arrived = end * (1 + _ROUND_OFF) >= here.time + self._length
        # A rate that has outgrown its ceiling makes every candidate a jump.
        chance = np.minimum(self._rate / due, 1.0)
        # A twist multiplies the odds of accepting a candidate by the gain.
        gain = self._gain
        odds = chance if self._clocks else gain * chance / (1 + (gain - 1) * chance)
        jumps = here.rng.random() < odds
        if self._gain_on_tape is not None:
            gain = where(jumps, self._gain_on_tape, gain)
        total = 1 + (gain - 1) * chance
        log_weight = move.log_weight
        if of_draws is not None:
            # Candidates at the rate c + extra, in place of c, have the likelihood ratio exp(extra *
            # t) for the wait, and c / (c + extra) for each arrival.
            waiting = self._extra * (end - here.time)
            deciding = owed + np.log(total) + where(jumps, of_draws - np.log(gain), 0.0)
            own = 0.0 if log_weight is None else log_weight
            log_weight = where(at_candidate, deciding, own + waiting)
            owed = where(arrived, -np.log(1 + self._extra / self._ceiling), self._gain)
        else:  # the particle may come from a twisted kernel
            log_weight = where(at_candidate, owed, 0.0 if log_weight is None else log_weight)
            owed = 0.0
        # Both the diffusion's step and the jump were computed. Each lane keeps one of them.
        moving = np.logical_not(at_candidate)
        memory = zip(move.memory or here.memory, here.memory, strict=True)
        kept = [x if x is old else where(moving, x, old) for x, old in memory]
        for place, number in self._record.items():
            kept[place] = where(at_candidate & jumps, number, 0.0)
        move = Move(
            state=where(moving, self._traced(move.state), where(jumps, landing, here.state)),
            time=where(moving, move.time, here.time),
            reached=moving & move.reached,
            failed=moving & move.failed,
            peak=None if move.peak is None else where(moving, move.peak, -math.inf),
            memory=kept,
            log_weight=log_weight,
        )
        return move, (where(moving & arrived, self._ceiling, 0.0), where(moving, owed, 0.0))

    def _landing(self, at_candidate: Array) -> tuple[Array, Numeric | None]:
        """Where a jump from here would end, and under a twist the log-weight of its draws."""
        here, twist = self._here, self._twist
        possible = self._rate > 0
        # A twist tries a jump at every step, but a tape is read only where the plain path reads it.
        when = possible if twist and not self._clocks else possible & at_candidate
        landing = here.evaluate(self._shocks.jump, np.shape(here.state), when=when)
        landing = real(self._traced(landing))
        if walls := self._walls:
            low, high = (np.reshape(x, np.shape(x) if np.shape(landing) else ()) for x in walls)
            landing = np.clip(landing, low, high)
        if twist is None:
            return landing, None
        move = Move(landing, here.time)
        of_draws, log_gain, self._record = twist(here, move)
        self._gain = _gain(log_gain, possible)
        if self._clocks:  # the jumps that are only tried have the twisted law, and not the tape's
            self._gain_on_tape = self._gain
            self._gain = _gain(twist(here, move, rehearsing=True)[1], possible)
        return landing, of_draws

    def _wait(self, ceiling: Numeric | None) -> Array:
        """The exponential time to the next candidate. The last call sets the rate that is used."""
        self._ceiling = self._rate if ceiling is None else np.maximum(ceiling, self._rate)
        self._extra = (self._gain - 1) * self._rate
        self._length = self._exponential / abs(self._ceiling + self._extra * (not self._clocks))
        if self._clocks:
            self._clocks.race(np.reshape(self._traced(self._ceiling), 1))
        return self._length

    def _traced(self, state: ArrayLike) -> Traced:
        return Traced.of(self._graph, state)


def _gain(log_gain: Numeric, possible: Array) -> Numeric:
    # A value differs from itself only if it is NaN.
    log_gain = where(possible & (log_gain == log_gain), log_gain, 0.0)
    gain: Numeric = np.exp(np.clip(log_gain, _LEAST_GAIN, _MOST_GAIN))
    return gain
