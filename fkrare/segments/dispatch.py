"""The segments of one call to a kernel, and the contract of whatever gets them run."""

import collections
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import CancelledError

import attrs
import numpy as np

from fkrare.feynman_kac.particles import FATE, RUNNING, STATE, TIME
from fkrare.problems.derived import draws_starts
from fkrare.segments.seeding import SEED_BYTES
from fkrare.segments.stepper import Quantum, Segment, Stepper
from fkrare.segments.store import Store
from fkrare.typing import Floats

QUANTUM_SECONDS = 0.25
"""How long a path runs before it reports back, and so about the most that a kill can lose."""
_MOST_AT_ONCE = 4096
"""Segments in one quantum. More than this would take longer than a quantum in any case."""


class Work:
    """Segments that can run in any order, in any process.

    `waiting` has the indices of those that are neither finished nor handed out. `tapes` has a
    packed tape for each, if they are taped.
    """

    def __init__(
        self,
        stepper: Stepper,
        rows: Floats,
        quantum: Quantum,
        store: Store | None,
        cancelled: threading.Event,
        rng: np.random.Generator,
        tapes: Sequence[bytes] = (),
    ) -> None:
        self.stepper = stepper
        self.quantum = quantum
        self.store = store
        self.cancelled = cancelled
        # All seeds are drawn now, so the outcome does not depend on the order of running.
        seeds = rng.bytes(SEED_BYTES * len(rows)) if len(rows) else b""
        self.segments = [
            Segment(row, seeds[k * SEED_BYTES : (k + 1) * SEED_BYTES]) for k, row in enumerate(rows)
        ]
        for segment, tape in zip(self.segments, tapes, strict=False):
            segment.seed += tape
        self.waiting = collections.deque(range(len(rows)))
        self.endless: Segment | None = None
        self.replayed = 0
        """The steps spent on rebuilding states that cannot be copied, after their first use."""
        if store is not None:
            self._find_states(store, rows)
        self._origins = [(each.row, each.snapshot) for each in self.segments]

    @property
    def only_looks(self) -> bool:
        """Whether it starts particles at states that are given, which takes no simulation."""
        return self.stepper.rule is None and not draws_starts(self.stepper.problem)

    def _find_states(self, store: Store, rows: Floats) -> None:
        """Give each segment the snapshot that it starts from, and a handle for its new state."""
        handles = store.new_handles(len(self.segments))
        replays = store.simulator.habits.replays
        looks = self.only_looks
        steps = self.stepper.rule is not None
        places = zip(rows[:, STATE].tolist(), rows[:, TIME].tolist(), strict=True)
        for segment, handle, (held, time) in zip(self.segments, handles, places, strict=True):
            if looks:
                store.state(held, lending=False)
            segment.handle = held if looks else handle
            segment.time = time
            if (snapshot := store.snapshot(held)) and snapshot.history and (looks or steps):
                segment.snapshot = snapshot
                segment.past = snapshot.history
                self.replayed += snapshot.history.length * (replays and steps and snapshot.uses > 0)
                snapshot.uses += steps

    def take(self, count: int = _MOST_AT_ONCE) -> list[int]:
        """Hand out the indices of the next few segments, which must then be given to `accept`."""
        if self.cancelled.is_set():
            raise CancelledError
        return [self.waiting.popleft() for _ in range(min(count, len(self.waiting), _MOST_AT_ONCE))]

    def accept(self, places: Sequence[int], moved: Sequence[Segment]) -> None:
        """Accept the results for the first few of `places`. The rest are queued first again."""
        again = []
        store = None if self.only_looks else self.store
        for place, segment in zip(places, moved, strict=False):
            self.segments[place] = segment
            if store is not None:
                store.put(segment.handle, segment.snapshot)
            if not segment.done and segment.steps >= self.quantum.most_steps:
                self.endless = self.endless or segment
            elif not segment.done:
                again.append(place)
        self.waiting.extendleft(reversed([*again, *places[len(moved) :]]))
        if self.endless:
            self.waiting.clear()

    def recall(self, found: Mapping[int, Segment]) -> None:
        """Before any segment has run, accept the results that a journal has, by index."""
        self.waiting = collections.deque(each for each in self.waiting if each not in found)
        self.accept(list(found), list(found.values()))

    def run_here(self) -> tuple[list[int], list[Segment]]:
        """Take one quantum in this process. The outcome is for `accept`."""
        places = self.take()
        segments = [self.segments[place] for place in places]
        return places, self.stepper.run(segments, self.quantum, self.cancelled.is_set)

    def run_all_here(self) -> None:
        while self.waiting:
            self.accept(*self.run_here())

    def run_keeping_every_state(self) -> None:
        """Run all here, with a new handle at each step, which the program writes into its trail."""
        assert self.store is not None
        quantum = attrs.evolve(self.quantum, pauses_at_once=True)
        while self.waiting:
            (place,) = self.take(1)
            if not self.only_looks:
                (self.segments[place].handle,) = self.store.new_handles(1)
            self.accept([place], self.stepper.run([self.segments[place]], quantum))

    def compare_siblings(self) -> None:
        """Segments that begin at one state, and are stopped by the same rule, should differ."""
        simulator = self.stepper.simulator
        columns = self.stepper.program.columns
        assert simulator is not None
        # If nothing is seen to draw, all paths from a fixed start are copies of one another.
        no_draws = simulator.has_own_copy and not (
            simulator.habits.draws or simulator.has_random_start
        )
        for (row, origin), segment in zip(self._origins, self.segments, strict=True):
            if simulator.siblings.have_differed:
                return
            if origin and origin.history and (origin.uses > 1 or no_draws):
                parent = row[:STATE].tobytes() if no_draws else origin.history.seed
                source = parent, self.stepper, row[columns:].tobytes()
                outcome = segment.steps, segment.row[:STATE].tobytes()
                simulator.siblings.add(source, outcome, ended=segment.row[FATE] != RUNNING)
        simulator.siblings.check(must_draw=no_draws)


class Dispatcher:
    """Runs work in this process. A run has a subclass that uses its workers and its journal."""

    def run(self, work: Work) -> None:
        work.run_all_here()
