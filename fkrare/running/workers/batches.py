"""Launching batches. They are merged in an order that the workers cannot change."""

import collections
import functools
import sys
import threading
from collections.abc import Generator
from concurrent.futures import Future

import attrs

from fkrare.functions import data_files
from fkrare.kernels.kernel import engine_of
from fkrare.results.hits import as_plain_data
from fkrare.running.pickling import shipping
from fkrare.running.pickling.shipping import Parcel
from fkrare.running.state.schedule import Schedule
from fkrare.running.state.tally import Tally
from fkrare.running.workers.job import Job, Task
from fkrare.running.workers.pool import POLL_SECONDS, outcome_of
from fkrare.running.workers.scheduler import Scheduler

_QUICK_STEP, _SHORT_BATCH = 2e-4, 5.0
"""Seconds. Under both, an uncompiled batch goes to a worker whole, since sending its segments one
by one would take about as long as running them. It then has no page in the journal."""
_QUICK_POLL = 0.005
"""Seconds between looks for idle workers, which one more batch of a slow model could use."""
_MOST_AHEAD = 16
"""Batches of a slow model that may be under way for each worker, as each may keep only one busy."""
_MANY_HITS = 100
"""After this many nonzero replicates, later batches are told that the target is often entered."""


@attrs.frozen
class _Launched:
    task: Task
    future: Future[Tally] | Future[tuple[bytes, set[str]]]
    is_whole: bool
    """Whether it has gone to an executor whole."""


class Batches:
    """The batches of one job, from where a tally left off and up to `limit` replicates."""

    def __init__(self, job: Job, scheduler: Scheduler, limit: int | None) -> None:
        self._job = job
        self._scheduler = scheduler
        self._workers = scheduler.workers
        self._limit = limit or sys.maxsize
        self._stop = threading.Event()
        self._uncompiled = job.kernel.execution == "uncompiled"
        self._pending: collections.deque[_Launched] = collections.deque()

    def after(
        self, tally: Tally, schedule: Schedule
    ) -> Generator[tuple[Tally, Schedule], None, None]:
        """The progress after each further batch, in the order of launching."""
        pending = self._pending
        launched = tally.replicates
        self._workers.count_workers()
        try:
            while pending or launched < self._limit:
                while launched < self._limit and self._has_room(schedule, tally):
                    index = tally.batches + len(pending)
                    size = schedule.size(index, launched, uncompiled=self._uncompiled)
                    count = min(size, self._limit - launched)
                    task = Task(index, launched, count, tally.nonzero >= _MANY_HITS)
                    pending.append(self._launch(task, tally))
                    launched += count
                slow = self._uncompiled and self._workers.is_remote and not pending[-1].is_whole
                if self._workers.is_done(pending[0].future, _QUICK_POLL if slow else POLL_SECONDS):
                    tally += self._tally_of(pending.popleft())
                    schedule = schedule.after(tally, uncompiled=self._uncompiled)
                    yield tally, schedule
        finally:
            self._stop.set()
            while pending:
                pending.pop().future.cancel()

    def _has_room(self, schedule: Schedule, tally: Tally) -> bool:
        """Whether to launch another batch now.

        Its size must not depend on outcomes that are still unknown. Up to twice as many batches as
        workers are kept pending, so that none idles while an earlier one is waited for.
        """
        count = len(self._pending)
        workers = self._workers
        if not count or count >= schedule.lead(uncompiled=self._uncompiled):
            return not count
        if not workers.is_remote:  # Python runs on one thread at a time
            running = sum(not each.future.done() for each in self._pending)
            return (
                not self._uncompiled and running < workers.threads and count < 2 * workers.threads
            )
        if self._pending[-1].is_whole:
            return count < 2 * workers.width
        running = sum(not (each.is_whole or each.future.done()) for each in self._pending)
        return count < _MOST_AHEAD * workers.width and self._scheduler.has_idle_workers(running)

    def _launch(self, task: Task, tally: Tally) -> _Launched:
        workers = self._workers
        quick = self._is_quick(task, tally)
        if workers.is_remote and (quick or not self._uncompiled) and self._parcel:
            return _Launched(task, workers.send(_tally_there, self._parcel.data, task), True)
        page = None if quick else self._job.page_name(task.index)
        serving = functools.partial(self._scheduler.serving, name=page, rank=task.index)
        return _Launched(task, workers.here(self._job.tally, task, self._stop, serving), False)

    def _is_quick(self, task: Task, tally: Tally) -> bool:
        store = engine_of(self._job.kernel).meter.store
        step = self._scheduler.step_seconds
        # A worker that is killed in the middle of a batch would leave all its states behind.
        if not tally.replicates or step > _QUICK_STEP or (store and store.simulator.releases):
            return False
        return step * task.count * tally.work / tally.replicates < _SHORT_BATCH

    @functools.cached_property
    def _parcel(self) -> Parcel[Job] | None:
        return self._scheduler.packed(self._job, self._job.kernel.problem)

    def _tally_of(self, batch: _Launched) -> Tally:
        done = outcome_of(batch.future) if batch.is_whole else batch.future.result()  # type: ignore[misc]
        self._scheduler.cover(self._job.page_name(batch.task.index))
        if isinstance(done, Tally):
            return done
        assert self._parcel is not None
        data, paths = done
        data_files.note(paths)
        tally: Tally = self._parcel.codec.loads(data)
        return tally


def _tally_there(parcel: bytes, task: Task) -> tuple[bytes, set[str]]:
    """Run one batch on a worker, and return its tally as bytes, and the files that it read."""
    job: Job
    with shipping.opened(parcel) as (job, codec, paths):
        tally = job.tally(task)
        try:
            return codec.dumps(tally), paths
        except Exception:  # the states of its hits can be copied, but not pickled
            plain = attrs.evolve(tally, hits=tally.hits and as_plain_data(tally.hits))
            return codec.dumps(plain), paths
