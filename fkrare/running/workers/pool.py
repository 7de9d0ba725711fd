"""Where work runs: on threads, on processes of our own, or on the user's executor."""

import concurrent.futures
import functools
import math
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, Protocol, Self, TypeVar, runtime_checkable

from fkrare.errors import FkrareWarning, OptionError, SimulationError
from fkrare.running.workers.processes import kill_processes, start_processes

POLL_SECONDS = 0.1
"""A wait is made of ones this short, since a long one cannot be interrupted on Windows."""
_MOST_WORKERS = 1024
_THREADS_PER_CORE = 4
"""Compiled batches gain nothing from more threads than cores, but each would hold its memory."""
_COUNT_SECONDS, _ANNOUNCE_SECONDS = 1.0, 2.0
"""How often a cluster's workers are counted, and how long it may have none before we say so."""

Value = TypeVar("Value")


@runtime_checkable
class DaskClient(Protocol):
    def get_executor(self, *, pure: bool) -> Executor: ...

    def nthreads(self) -> dict[str, int]: ...


class WorkerLost(SimulationError):
    """A worker died, or its task was cancelled from outside."""


@functools.cache
def core_count() -> int:
    """The cores that this process may use, within its affinity and a container's quota."""
    import loky

    return int(loky.cpu_count())


class Workers:
    """The threads and processes of a run. The caller only waits, so that it can be interrupted.

    Attributes
    ----------
    deadline : float
        A time on the monotonic clock. Waiting past it raises `TimeoutError`.
    cancelled : threading.Event
        It is set when the run ends.
    while_waiting : function
        It is called about ten times a second, on the caller's thread.
    """

    def __init__(self, count: int | None, executor: Executor | DaskClient | None) -> None:
        if executor is None and (count or 0) > max(_MOST_WORKERS, core_count()):
            raise OptionError(
                f"{count:,} workers are too many for a machine with {core_count()} cores. Leave "
                "workers out to have one for each core, or give a cluster as the executor."
            )
        self.deadline = math.inf
        self.cancelled = threading.Event()
        self.notes = list[str]()
        self.while_waiting: Callable[[], None] = lambda: None
        self._count = count
        self._given = executor
        self._starting = threading.Lock()
        self._executor = None if executor is None else _as_executor(executor)
        # Threads are made only as they are needed. Those of a slow simulator mostly wait.
        self._threads = concurrent.futures.ThreadPoolExecutor(2**16, "fkrare")
        self._cluster_size = 0
        self._counted = -math.inf
        self._last_had_workers = time.monotonic()

    def __enter__(self) -> Self:
        # A pool forks at its first task, and a lock that a thread of ours then held would stay so.
        if isinstance(self._given, concurrent.futures.ProcessPoolExecutor):
            self.send(int)
        return self

    def __exit__(self, *exception: object) -> None:
        self.cancelled.set()
        try:
            self._threads.shutdown(cancel_futures=True)
        finally:
            if self._executor is not None and self._given is None:
                kill_processes(self._executor)

    @property
    def is_remote(self) -> bool:
        """Whether there is an executor to `send` to."""
        return self._executor is not None

    @property
    def is_given(self) -> bool:
        return self._given is not None

    @property
    def width(self) -> int:
        """How many workers to keep busy."""
        if self._count or self._given is None:
            return self._count or core_count()
        if isinstance(self._given, DaskClient):
            return max(self._cluster_size, 1)
        return getattr(self._given, "_max_workers", None) or core_count()

    @property
    def threads(self) -> int:
        return min(self.width, _THREADS_PER_CORE * core_count())

    def start_processes(self) -> None:
        with self._starting:
            if self._executor is None and self.width > 1 and not self.cancelled.is_set():
                self._executor = start_processes(self.width)

    def here(self, function: Callable[..., Value], *arguments: object) -> Future[Value]:
        return self._threads.submit(function, *arguments)

    def send(self, function: Callable[..., Value], *arguments: object) -> Future[Value]:
        assert self._executor is not None
        try:
            return self._executor.submit(function, *arguments)
        except concurrent.futures.BrokenExecutor as error:
            raise _lost(error) from error
        except RuntimeError as error:
            raise SimulationError(f"The executor takes no more work: {error}") from error

    def call(self, function: Callable[..., Value], *arguments: object) -> Value:
        """Run something here, but on a thread, and wait for it."""
        future = self.here(function, *arguments)
        while not self.is_done(future):
            pass
        return future.result()

    def is_done(self, future: Future[Any], seconds: float = POLL_SECONDS) -> bool:
        """Whether a task is done, after waiting for it that long at most."""
        if concurrent.futures.wait([future], seconds).done:
            return True
        self.count_workers()
        self.while_waiting()
        if time.monotonic() > self.deadline:
            raise TimeoutError
        return False

    def count_workers(self) -> None:
        """A Dask cluster may grow and shrink, and may begin with no workers at all."""
        now = time.monotonic()
        if not isinstance(self._given, DaskClient) or now < self._counted + _COUNT_SECONDS:
            return
        self._cluster_size = sum(self._given.nthreads().values())
        self._counted = now
        if self._cluster_size:
            self._last_had_workers = now
        elif now > self._last_had_workers + _ANNOUNCE_SECONDS:
            self._last_had_workers = math.inf
            message = "The Dask cluster has no workers, so the run is waiting for some to join."
            warnings.warn(message, FkrareWarning, stacklevel=2)


def outcome_of(future: Future[Value]) -> Value:
    """The result of a finished task. An executor's own failure becomes `WorkerLost`."""
    try:
        return future.result()
    except (concurrent.futures.BrokenExecutor, concurrent.futures.CancelledError) as error:
        raise _lost(error) from error
    except Exception as error:
        if type(error).__module__.partition(".")[0] == "distributed":  # such as KilledWorker
            raise _lost(error) from error
        raise


def _lost(error: BaseException) -> WorkerLost:
    return WorkerLost(
        f"A worker died, or its task was cancelled ({type(error).__name__}). The model may have "
        "crashed it, or used up its memory."
    )


def _as_executor(executor: Executor | DaskClient) -> Executor:
    if isinstance(executor, Executor):
        return executor
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    raise OptionError(
        f"executor must be a concurrent.futures executor or a Dask client: {executor!r}"
    )
