"""A check, made as a run goes, that a simulator's copies are whole."""

import contextlib
import time
from collections.abc import Callable
from concurrent.futures import CancelledError

import attrs

from fkrare.compiler.hidden_state import TrialBudget
from fkrare.segments.simulator import Simulator
from fkrare.segments.snapshots import Snapshot

_FIRST_REPLAYS, _PERIOD = 8, 61
"""A path is replayed for each of the first segments, and then for one in so many."""
_SHORT_PATH = 16
"""A path of at most this many steps is replayed without first counting what that will cost."""
_FIRST_SCORED, _SCORED_PERIOD, _SLOW_SEGMENT = 2000, 13, 3e-4
"""Scores are kept for the first segments, and then for one in so many. They are kept for all if a
segment takes more than that many seconds, as scoring then adds little."""


class Replays:
    """Now and then a path is run again from its seeds, with no copy on the way.

    It must come to the same scores. That shows a copy which is not whole, and anything outside the
    state that the step depends on.
    """

    def __init__(self) -> None:
        self.budget = TrialBudget()
        self._segments = 0
        self._made = 0
        self.steps = 0
        self._first: Snapshot | None = None

    def wants_scores(self) -> bool:
        """Count a segment that has ended, and say whether to keep scores to check its state by."""
        self._segments += 1
        slow = self.budget.earned > _SLOW_SEGMENT * self._segments
        return slow or self._segments < _FIRST_SCORED or self._segments % _SCORED_PERIOD == 0

    def is_due(self, length: int) -> bool:
        """Whether to replay a path of that many steps. A short one may be made on credit."""
        if self._made >= _FIRST_REPLAYS + self._segments // _PERIOD:
            return False
        cost = length * self.budget.earned / self.steps if length > _SHORT_PATH else 0.0
        return self.budget.allows(cost)

    def check(self, simulator: Simulator, end: Snapshot, cancelled: Callable[[], bool]) -> None:
        """Replay the path to `end`, or now and then the first path, and raise if it differs."""
        self._first, self._made = self._first or attrs.evolve(end, body=None), self._made + 1
        began = time.perf_counter()
        # The first path comes round again, for what changes only slowly.
        with contextlib.suppress(CancelledError):  # the segment itself is still worth keeping
            replayed = simulator.rebuilt(end if self._made % 4 else self._first, cancelled)
            simulator.release(replayed.state)
        self.budget.spent += time.perf_counter() - began
