"""Spreading the segments of an uncompiled model over the workers, and writing them in the journal.

A pilot or a batch runs on a thread of this process, and only its segments travel. Clocks decide
where and in what groups they run, which changes nothing in their outcomes.
"""

import concurrent.futures
import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future

import attrs

from fkrare.errors import OptionError
from fkrare.functions import data_files
from fkrare.kernels.kernel import Kernel, engine_of
from fkrare.kernels.pilot import Pilot, supervisor_of
from fkrare.problems.problem import Problem
from fkrare.running.checkpoints.iterations import Iterations
from fkrare.running.checkpoints.journal import Journal, Page
from fkrare.running.pickling import shipping, transit
from fkrare.running.pickling.shipping import Cargo, Parcel
from fkrare.running.workers.pool import POLL_SECONDS, Workers, outcome_of
from fkrare.segments.dispatch import QUANTUM_SECONDS, Dispatcher, Work
from fkrare.segments.stepper import Segment, Stepper

_WORTH_PROCESSES = 2.0
"""Seconds of Python, done or in sight, after which processes repay the second or two to start."""
_WORTH_SENDING = 0.01
"""Seconds. Less than this is done here sooner than a worker could answer."""
_LONG_STEP = 0.1
"""Seconds. Shorter steps get a queue of tasks, to hide the delay in sending them. With longer ones
that would only make a run slower to stop."""
_LEAST_SHARING = 3
"""Tasks that a batch's segments are spread over, however many other batches are under way."""
_MEMORY_SECONDS = 20.0
"""Of work, over which the pace is averaged."""

Flight = Future[tuple[bytes, float, set[str]]]
"""A task that has been sent to a worker. It gives what `transit.run_quantum` does."""


@attrs.define
class _Pace:
    """What recent quanta took, as sums that forget exponentially."""

    seconds: float = 0.0
    steps: float = 0.0
    segments: float = 0.0

    def add(self, seconds: float, steps: int, segments: int) -> None:
        kept = math.exp(-seconds / _MEMORY_SECONDS)
        self.seconds, self.steps = kept * self.seconds + seconds, kept * self.steps + steps
        self.segments = kept * self.segments + segments

    @property
    def step_seconds(self) -> float:
        return self.seconds / self.steps if self.steps else math.inf

    @property
    def segment_seconds(self) -> float:
        return self.seconds / self.segments if self.segments else math.inf


class Scheduler:
    """Shares the workers among the pilot or the batches of one run, the earliest first."""

    def __init__(self, workers: Workers, journal: Journal | None) -> None:
        self.workers = workers
        self.journal = journal
        self.steps, self.can_send = 0, True
        """The steps that have been taken in this call, and whether the problem can be pickled."""
        self._paces = {starting: _Pace() for starting in (False, True)}
        self._parcels: dict[Stepper, Parcel[Stepper] | None] = {}
        self._changed = threading.Condition()
        self._in_flight = 0
        self._seconds_here = 0.0
        self._waiting: dict[_Share, bool] = {}
        """Those that are blocked, and whether each has segments to send."""

    @property
    def step_seconds(self) -> float:
        return self._paces[False].step_seconds

    def prepare(self, kernel: Kernel) -> None:
        """Before any work, tell the journal how to keep this problem's states."""
        if self.journal:
            store = engine_of(kernel).meter.store
            self.journal.simulator = store.simulator if store else None
            with contextlib.suppress(OptionError):  # its classes then go by value
                self.journal.codec = shipping.pack(kernel.problem, kernel.problem).codec

    @contextlib.contextmanager
    def serving(self, kernel: Kernel, name: str | None, rank: int = 0) -> Iterator[None]:
        """Run the segments of a fork inside the block, and release its states after it.

        With a `name`, they go on that page of the journal. Those of a lower `rank` are sent first.
        A compiled kernel has no segments, and the states of its iterations go there instead.
        """
        meter = engine_of(kernel).meter
        store = engine_of(kernel).meter.store
        if kernel.execution != "uncompiled":
            if self.journal and name and store is None:
                pilot = Pilot.of(kernel)
                supervisor_of(pilot).resumable = Iterations(self.journal, name, pilot).resumable
            yield
            return
        page = self.journal.page(name) if self.journal and name else None
        meter.dispatcher = _Share(self, page, rank)
        if store and page:
            store.on_release = page.note_release
        try:
            yield
        except BaseException:
            if store and page:
                store.abandon()
            raise
        finally:
            if store:
                store.close()
        if store and page:
            page.release_unclaimed(store.simulator)

    def cover(self, name: str) -> None:
        """Mark a page of the journal as one whose outcome the next checkpoint will hold."""
        if self.journal:
            self.journal.cover(name)

    def has_idle_workers(self, batches: int) -> bool:
        """Whether there is room left, though so many batches have sent all that they can."""
        with self._changed:
            all_blocked = len(self._waiting) >= batches and not any(self._waiting.values())
            return all_blocked and self._in_flight < self._capacity

    def packed(self, cargo: Cargo, problem: Problem) -> Parcel[Cargo] | None:
        """The cargo as a parcel, or None if it cannot be pickled and may run here instead."""
        try:
            return shipping.pack(cargo, problem)
        except OptionError as reason:
            if self.workers.is_given:
                raise
            self.can_send = False
            self.workers.notes = [f"It ran on one core. {reason}"]
            return None

    @property
    def _capacity(self) -> int:
        return math.ceil(self.workers.width * (1.0 if self.step_seconds > _LONG_STEP else 1.5))

    def _pace(self, work: Work) -> _Pace:
        return self._paces[work.stepper.rule is None]

    def _parcel_for(self, work: Work) -> Parcel[Stepper] | None:
        """The parcel to send with this work, or None if its next quantum is better taken here."""
        workers = self.workers
        ahead = len(work.waiting) * self._pace(work).segment_seconds
        if workers.is_remote:
            wanted = ahead > _WORTH_SENDING
        else:
            wanted = workers.width > 1 and _WORTH_PROCESSES < self._seconds_here + ahead < math.inf
        if not (wanted and self.can_send):
            return None
        with self._changed:
            if work.stepper not in self._parcels:
                self._parcels[work.stepper] = self.packed(work.stepper, work.stepper.problem)
        if parcel := self._parcels[work.stepper]:
            workers.start_processes()
        return parcel if workers.is_remote else None

    def _count(self, work: Work, places: list[int], moved: list[Segment], seconds: float) -> None:
        pairs = zip(places, moved, strict=False)
        steps = sum(new.steps - work.segments[place].steps for place, new in pairs)
        with self._changed:
            self._pace(work).add(seconds, steps, len(moved))
            self.steps += steps if work.stepper.rule else 0

    def _wait_for_change(self, share: "_Share", work: Work, flights: Sequence[Flight]) -> bool:
        """Wait until a task is done or another may be sent. Return whether room was reserved."""
        with self._changed:
            self._waiting[share] = bool(work.waiting)
            try:
                while not any(each.done() for each in flights):
                    if work.cancelled.is_set():
                        raise CancelledError
                    ranks = (each.rank for each, wants in self._waiting.items() if wants)
                    first = work.waiting and share.rank <= min(ranks)
                    if first and self._in_flight < self._capacity:
                        self._in_flight += 1
                        return True
                    self._changed.wait(POLL_SECONDS)
                return False
            finally:
                if self._waiting.pop(share, False):
                    self._changed.notify_all()

    def _send(self, work: Work, parcel: Parcel[Stepper]) -> tuple[Flight, list[int]]:
        """Send a group of segments, using the room that `_wait_for_change` reserved."""
        try:
            # Groups shrink toward the end of the work, so that the workers finish together, but
            # only while they are worth sending.
            pace = self._pace(work).segment_seconds
            sharing = max(2 * self.workers.width / (1 + len(self._waiting)), _LEAST_SHARING)
            count = max(len(work.waiting) / sharing, _WORTH_SENDING / pace)
            count = min(count, QUANTUM_SECONDS / 2 / pace)
            places = work.take(max(int(count), 1))
            segments = [work.segments[place] for place in places]
            data = transit.encode(segments, work.stepper, parcel.codec, outward=True)
            flight = self.workers.send(transit.run_quantum, parcel.data, data, work.quantum)
        except BaseException:
            self._landed()
            raise
        flight.add_done_callback(self._landed)
        return flight, places

    def _landed(self, flight: Flight | None = None) -> None:
        with self._changed:
            self._in_flight -= 1
            self._changed.notify_all()


@attrs.define(eq=False)
class _Share(Dispatcher):
    """The dispatcher of one pilot or batch."""

    scheduler: Scheduler
    page: Page | None
    rank: int

    def run(self, work: Work) -> None:
        keys = self.page.restore(work) if self.page else []
        finish = functools.partial(self._finish, work, keys)
        while work.waiting:
            if parcel := self.scheduler._parcel_for(work):
                self._run_on_workers(work, parcel, finish)
            else:
                began = time.perf_counter()
                places, moved = work.run_here()
                self.scheduler._seconds_here += (seconds := time.perf_counter() - began)
                finish(places, moved, seconds)

    def _run_on_workers(self, work: Work, parcel: Parcel[Stepper], finish: "_Finish") -> None:
        flights: dict[Flight, list[int]] = {}

        def land(flight: Flight) -> None:
            places = flights.pop(flight)
            data, seconds, paths = outcome_of(flight)
            data_files.note(paths)
            pairs = zip(transit.decode(data, parcel.codec), places, strict=False)
            moved = [transit.rejoined(new, work.segments[at], work.stepper) for new, at in pairs]
            finish(places, moved, seconds)

        try:
            while work.waiting or flights:
                if self.scheduler._wait_for_change(self, work, list(flights)):
                    flights.update([self.scheduler._send(work, parcel)])
                for flight in [each for each in flights if each.done()]:
                    land(flight)
        finally:
            running = [each for each in flights if not each.cancel()]
            # States that must be released are worth waiting a quantum or two for.
            releases = work.store is not None and work.store.simulator.releases
            quantum = QUANTUM_SECONDS + min(self.scheduler.step_seconds, _MEMORY_SECONDS)
            for flight in concurrent.futures.wait(running, 2 * quantum * releases).done:
                with contextlib.suppress(Exception):  # the first error is the one to report
                    land(flight)

    def _finish(
        self, work: Work, keys: list[bytes], places: list[int], moved: list[Segment], seconds: float
    ) -> None:
        self.scheduler._count(work, places, moved, seconds)
        if (
            self.page
        ):  # first, as the next call releases the states that these segments had paused at
            self.page.write([keys[place] for place in places], moved, work)
        work.accept(places, moved)


_Finish = Callable[[list[int], list[Segment], float], None]
