"""Catching a function whose value depends on something that changes outside the state.

Splitting copies the state alone, and the lanes take paths in turn, so such a memory would be
shared by all paths. Code that only logs or counts is fine, so the test is of what it gives.
"""

import time as clock
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from fkrare.compiler import ambiguity
from fkrare.errors import ProblemError
from fkrare.functions.descriptions import format_state
from fkrare.functions.user_function import UserFunction
from fkrare.typing import State

_EARLY_CALLS = (1, 2, 3, 4, 8, 16, 32, 64, 128, 256)
"""The calls that have a trial at first, so that a short run is checked too."""
_PERIOD = 509
"""Calls between later trials, each of which costs three. It is prime, to miss no cycle."""
_KEPT = 16
"""How many of the first trials are kept, to show a change that is only slow."""
_FREE_SECONDS, _SHARE = 0.03, 0.01
"""Checks may take this long, and then this share of the time that the run's own calls take."""


@attrs.define
class TrialBudget:
    """The seconds of the run's own calls, and of checks.

    A check can only raise an error, and never changes a result, so a clock may decide on it.
    """

    earned: float = 0.0
    spent: float = 0.0

    def allows(self, seconds: float = 0.0) -> bool:
        return self.spent + seconds <= _FREE_SECONDS + _SHARE * self.earned


class Watch:
    """Now and then it makes a call of its own, and repeats earlier ones, which must not change.

    ``outcome(state, time, rng)`` gives numbers, and leaves the state as it was.
    """

    def __init__(
        self,
        function: UserFunction,
        outcome: Callable[[State, float, np.random.Generator], Sequence[float]],
    ) -> None:
        self._function = function
        self._outcome = outcome
        self.budget = TrialBudget()
        self._calls = self._trials = 0
        self._kept: list[tuple[State, float, int, Sequence[float]]] = []

    def before_call(self, state: State, time: float) -> None:
        self._calls += 1
        if self._calls % _PERIOD and self._calls not in _EARLY_CALLS:
            return
        # The second trial is the first that can find anything.
        if self._trials < 2 or self.budget.allows():
            began = clock.perf_counter()
            self._trial(state, time)
            self.budget.spent += clock.perf_counter() - began

    def _trial(self, state: State, time: float) -> None:
        self._trials += 1
        # Repeat the latest trial, and one of the others in turn.
        for index in {-1 % len(self._kept), self._trials % len(self._kept)} if self._kept else ():
            state_then, time_then, seed, first = self._kept[index]
            if (again := self._try(state_then, time_then, seed)) is None or not np.allclose(
                again, first, 1e-9, 0, equal_nan=True
            ):
                raise self._refusal(state_then, first, again)
        ambiguity.check_call(
            self._function, state, time, lambda: np.random.default_rng(self._trials)
        )
        if (found := self._try(state, time, self._trials)) is not None:
            # The first few stay for good, and the last place holds the latest.
            self._kept[_KEPT:] = [(state, time, self._trials, found)]

    def _try(self, state: State, time: float, seed: int) -> Sequence[float] | None:
        try:
            return self._outcome(state, time, np.random.default_rng(seed))
        except ProblemError:  # if the run's own draws lead there too, it will say so
            return None

    def _refusal(
        self, state: State, first: Sequence[float], again: Sequence[float] | None
    ) -> ProblemError:
        function = self._function
        before, after = (
            "an error" if x is None else format_state(np.squeeze(x)) for x in (first, again)
        )
        where = "" if function.rng_first else f" at the state {format_state(state)}"
        return ProblemError(
            f"{function.subject} depends on something outside the state: called twice{where} with "
            f"the same draws, it led to {before} and then to {after}. All paths would share that "
            "memory, be it a global, an attribute, a default argument or a clock, and the estimate "
            "would be wrong. Keep it in the state."
        )
