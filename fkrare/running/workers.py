"""Where batches run. They are merged in an order that the workers cannot change."""

import collections
import concurrent.futures
import os
import sys
import threading
import time
from collections.abc import Callable, Generator
from concurrent.futures import Executor, Future
from typing import Any, Self, TypeVar

from fkrare.errors import OptionError, SimulationError
from fkrare.running import shipping
from fkrare.running.job import Job, Task
from fkrare.running.schedule import Schedule
from fkrare.running.stopping import MIN_NONZERO
from fkrare.running.tally import Tally

_POLL_SECONDS = 0.1
_WORTH_PROCESSES = 2.0
"""Seconds of uncompiled batches after which starting processes is likely to pay."""

Value = TypeVar("Value")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """Threads, processes or a user's executor. The caller only waits, so it can be interrupted.

    Waiting past the `deadline`, on the monotonic clock, raises `TimeoutError`.
    """

    def __init__(self, count: int | None, executor: Any) -> None:
        self.deadline, self.cancelled = float("inf"), threading.Event()
        self._count, self._given = count, executor
        self._executor: Executor | None = None if executor is None else _as_executor(executor)
        self._threads = concurrent.futures.ThreadPoolExecutor(count or core_count(), "fkrare")
        self._pending: collections.deque[Future[Any]] = collections.deque()
        self._packed: bytes | None = None
        self.notes: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.cancelled.set()
        self._drop_pending()
        self._threads.shutdown(cancel_futures=True)

    def call(self, function: Callable[..., Value], *arguments: Any) -> Value:
        """Run something here, but on a thread."""
        return self._wait(self._threads.submit(function, *arguments))

    def tallies(
        self, job: Job, tally: Tally, schedule: Schedule, limit: int | None
    ) -> Generator[tuple[Tally, Schedule], None, None]:
        """The progress after each further batch, in launch order, up to `limit` replicates."""
        launched, began, stop = tally.replicates, time.monotonic(), threading.Event()
        uncompiled, pending = job.kernel.execution == "uncompiled", self._pending
        self._packed = None if self._executor is None else shipping.pack(job)
        try:
            while True:
                if uncompiled and schedule.fixed and time.monotonic() - began > _WORTH_PROCESSES:
                    self._start_processes(job)
                alone = not schedule.fixed or (uncompiled and self._packed is None)
                while len(pending) < (1 if alone else 2 * self._width()) and launched != limit:
                    index = tally.batches + len(pending)
                    count = min(schedule.size(index), (limit or sys.maxsize) - launched)
                    task = Task(index, launched, count, tally.nonzero >= MIN_NONZERO)
                    pending.append(self._submit(job, task, stop))
                    launched += task.count
                if not pending:
                    return
                done = self._wait(pending[0])
                pending.popleft()
                tally += shipping.unpack_result(done) if isinstance(done, bytes) else done
                schedule = schedule.after(tally)
                yield tally, schedule
        finally:
            stop.set()
            self._drop_pending()

    def _submit(self, job: Job, task: Task, stop: threading.Event) -> Future[Any]:
        if self._executor is None or self._packed is None:
            return self._threads.submit(job.tally, task, stop)
        try:
            return self._executor.submit(shipping.run_packed, self._packed, task)
        except RuntimeError as error:
            raise SimulationError(f"The executor takes no more work: {error}") from error

    def _width(self) -> int:
        if self._count or self._given is None:
            return self._count or core_count()
        if hasattr(self._given, "nthreads"):  # a Dask cluster may grow and shrink
            return max(sum(self._given.nthreads().values()), 1)
        return getattr(self._given, "_max_workers", None) or core_count()

    def _start_processes(self, job: Job) -> None:
        if self._executor is not None or self.notes or self._width() == 1:
            return
        import loky  # unlike the standard pool, it does not run the user's script again

        try:
            self._packed = shipping.pack(job)
        except OptionError as reason:
            self.notes.append(f"It ran on one core. {reason}")
            return
        self._executor = loky.ProcessPoolExecutor(self._width(), initializer=_ignore_interrupts)

    def _drop_pending(self) -> None:
        if self._executor is not None and self._given is None:
            self._executor.shutdown(kill_workers=True)  # type: ignore[call-arg]
            self._executor = None
            self._pending.clear()
        while self._pending:
            self._pending.pop().cancel()

    def _wait(self, future: Future[Value]) -> Value:
        # In short waits, since a long one cannot be interrupted on Windows.
        while not concurrent.futures.wait([future], _POLL_SECONDS).done:
            if time.monotonic() > self.deadline:
                raise TimeoutError
        try:
            return future.result()
        except (concurrent.futures.BrokenExecutor, concurrent.futures.CancelledError) as error:
            raise SimulationError(
                f"A worker died, or its batch was cancelled ({type(error).__name__}). With a "
                "checkpoint, running again goes on from the last finished batch."
            ) from error


def _as_executor(executor: Any) -> Executor:
    if isinstance(executor, Executor):
        return executor
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)  # type: ignore[no-any-return]
    raise OptionError(
        f"executor must be a concurrent.futures executor or a Dask client: {executor!r}"
    )


def _ignore_interrupts() -> None:
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)
