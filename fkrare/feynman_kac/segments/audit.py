"""Checks, made as a run goes, that a simulator's copies are whole and have futures of their own."""

import contextlib
import time
from collections.abc import Callable, Hashable
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING

import attrs

from fkrare.compiler.hidden_state import TrialBudget
from fkrare.errors import ProblemError
from fkrare.feynman_kac.segments.snapshots import Snapshot

if TYPE_CHECKING:
    from fkrare.feynman_kac.segments.simulator import Simulator

_FIRST_REPLAYS, _PERIOD = 8, 61
"""A path is replayed for each of the first segments, and then for one in so many."""
_SHORT_PATH = 16
"""A path of at most this many steps is replayed without first counting what that will cost."""
_FIRST_SCORED, _SCORED_PERIOD, _SLOW_SEGMENT = 2000, 13, 3e-4
"""Scores are kept for the first segments, and then for one in so many. They are kept for all if a
segment takes more than that many seconds, as scoring then adds little."""
_PAIRS, _ORIGINS = 40, 4
"""It takes this many copies that ended alike, of this many states, to prove a shared future."""


class Replays:
    """Now and then a path is run again from its seeds, with no copy on the way.

    It must come to the same scores. That shows a copy which is not whole, and anything outside the
    state that the step depends on.
    """

    def __init__(self) -> None:
        self.budget, self._segments, self._made = TrialBudget(), 0, 0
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

    def check(self, simulator: "Simulator", end: Snapshot, cancelled: Callable[[], bool]) -> None:
        """Replay the path to `end`, or now and then the first path, and raise if it differs."""
        self._first, self._made = self._first or attrs.evolve(end, body=None), self._made + 1
        began = time.perf_counter()
        # The first path comes round again, for what changes only slowly.
        with contextlib.suppress(CancelledError):  # the segment itself is still worth keeping
            replayed = simulator.rebuilt(end if self._made % 4 else self._first, cancelled)
            simulator.release(replayed.state)
        self.budget.spent += time.perf_counter() - began


class Siblings:
    """Watches the segments that begin at one state, until two of them have differed."""

    def __init__(self) -> None:
        self.have_differed = False
        self._outcomes: dict[Hashable, Hashable] = {}
        self._repeated: dict[Hashable, Hashable] = {}
        self._pairs = 0

    def __reduce__(self) -> tuple[object, ...]:
        """Another process begins afresh."""
        return Siblings, ()

    def add(self, origin: Hashable, outcome: Hashable, *, ended: bool) -> None:
        """Note how a segment from `origin` came out, and whether its path `ended` there."""
        if origin not in self._outcomes:
            self._outcomes[origin] = outcome
        elif self._outcomes[origin] != outcome:
            self.have_differed, self._outcomes, self._repeated = True, {}, {}
        elif ended:
            self._repeated[origin], self._pairs = outcome, self._pairs + 1

    def check(self, *, must_draw: bool) -> None:
        """Raise if copies always end alike, though other states end otherwise.

        Where every path is the same, the chain may simply be deterministic. That is an error only
        if it `must_draw`.
        """
        varied = len(self._repeated) >= _ORIGINS and len(set(self._repeated.values())) > 1
        if not self.have_differed and self._pairs >= _PAIRS and (varied or must_draw):
            raise ProblemError(
                f"Copies of a state share their future: all {self._pairs} that were followed to "
                "their end went exactly as another copy did. The state must hold its randomness, "
                "as a restart file with a generator's state does. Take a new seed from `rng` in "
                "each step. If only the start is random, use the algorithm monte-carlo."
            )
