"""Catching a function whose value depends on something that changes outside the state.

Splitting copies the state alone, and the lanes take paths in turn, so such a memory would be
shared by all paths. Code that only logs or counts is fine, so the test is of what it gives.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fkrare.errors import ProblemError
from fkrare.problems.functions import UserFunction, format_state

_EARLY_CALLS = (1, 2, 3, 4, 8, 16, 32, 64, 128, 256)
_PERIOD = 509
"""Calls between later trials, each of which costs three. It is prime, to miss no cycle."""
_KEPT = 16


class Watch:
    """Now and then it makes a call of its own, and repeats earlier ones, which must not change.

    ``outcome(state, time, rng)`` gives numbers, and leaves the state as it was. `copy` keeps a
    state that the run will go on to change.
    """

    def __init__(
        self,
        function: UserFunction,
        outcome: Callable[[Any, float, np.random.Generator], Any],
        copy: Callable[[Any], Any] = lambda state: state,
    ) -> None:
        self._function, self._outcome, self._copy = function, outcome, copy
        self._calls = self._trials = 0
        self._kept: list[tuple[Any, float, int, Any]] = []

    def before_call(self, state: Any, time: float) -> None:
        self._calls += 1
        if self._calls % _PERIOD and self._calls not in _EARLY_CALLS:
            return
        self._trials += 1
        for index in {-1 % len(self._kept), self._trials % len(self._kept)} if self._kept else ():
            state_then, time_then, seed, first = self._kept[index]
            if (again := self._try(state_then, time_then, seed)) is None or not np.allclose(
                again, first, 1e-9, 0, equal_nan=True
            ):
                raise self._refusal(state_then, first, again)
        state = self._copy(state)
        if (found := self._try(state, time, self._trials)) is not None:
            # The first few stay for good, and the last place holds the latest.
            self._kept[_KEPT:] = [(state, time, self._trials, found)]

    def _try(self, state: Any, time: float, seed: int) -> Any:
        try:
            return self._outcome(state, time, np.random.default_rng(seed))
        except ProblemError:  # if the run's own draws lead there too, it will say so
            return None

    def _refusal(self, state: Any, first: Any, again: Any) -> ProblemError:
        function = self._function
        first, again = (
            "an error" if x is None else format_state(np.squeeze(x)) for x in (first, again)
        )
        where = "" if function.rng_first else f" at the state {format_state(state)}"
        return ProblemError(
            f"{function.subject} depends on something outside the state: called twice{where} with "
            f"the same draws, it led to {first} and then to {again}. All paths would share that "
            "memory, be it a global, an attribute, a default argument or a clock, and the estimate "
            "would be wrong. Keep it in the state."
        )
