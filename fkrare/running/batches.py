"""Batches of replicates on threads, merged in an order that the threads cannot change."""

import collections
import concurrent.futures
import math
import sys
import threading
import time
from collections.abc import Iterator
from typing import Self, TypeVar

import numpy as np

from fkrare.errors import OptionError
from fkrare.feynman_kac.algorithm import Algorithm
from fkrare.feynman_kac.kernel import Kernel
from fkrare.running.schedule import Schedule
from fkrare.running.tally import Tally

_POLL_SECONDS = 0.1

Value = TypeVar("Value")


class Workers:
    """Threads that run a kernel's work, so that the caller stays free to be interrupted.

    Waiting past the `deadline`, on the monotonic clock, raises `TimeoutError`.
    """

    def __init__(self, kernel: Kernel, seed: int, count: int, deadline: float, hits: int) -> None:
        self._hits = hits
        self._kernel, self._seed, self._count, self._deadline = kernel, seed, count, deadline
        self._cancelled = threading.Event()
        self._pool = concurrent.futures.ThreadPoolExecutor(count, thread_name_prefix="fkrare")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._cancelled.set()
        self._pool.shutdown(cancel_futures=True)

    def pilot(self, algorithm: Algorithm) -> tuple[Algorithm, int]:
        """The resolved algorithm, and the steps that resolving it took."""
        kernel = self._kernel.fork(self._cancelled)
        return self._wait(self._pool.submit(algorithm.resolve, kernel, self._rng(0))), kernel.work

    def tallies(self, algorithm: Algorithm, limit: int | None) -> Iterator[Tally]:
        """The running tally after each batch, in launch order, up to `limit` replicates."""
        tally, schedule, launched = Tally(), Schedule(), 0
        pending: collections.deque[concurrent.futures.Future[Tally]] = collections.deque()
        while True:
            while len(pending) < (2 * self._count if schedule.fixed else 1) and launched != limit:
                index = tally.batches + len(pending)
                count = min(schedule.size(index), (limit or sys.maxsize) - launched)
                pending.append(self._pool.submit(self._batch, algorithm, index, launched, count))
                launched += count
            if not pending:
                return
            tally += self._wait(pending.popleft())
            yield tally
            schedule = schedule.after(tally)

    def _batch(self, algorithm: Algorithm, index: int, first: int, count: int) -> Tally:
        kernel = self._kernel.fork(self._cancelled)
        batch = algorithm.run(kernel, count, self._rng(1, index))
        logs = np.asarray(batch.log_estimates)
        if logs.shape != (count,) or not (logs < math.inf).all():
            raise OptionError(
                f"{type(algorithm).__name__}.run must return {count} log estimates, none of them "
                "NaN or +inf."
            )
        return Tally.of(batch, kernel, first, self._hits, self._rng(2, index))

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))

    def _wait(self, future: concurrent.futures.Future[Value]) -> Value:
        # In short waits, since a long one cannot be interrupted on Windows.
        while not concurrent.futures.wait([future], _POLL_SECONDS).done:
            if time.monotonic() > self._deadline:
                raise TimeoutError
        return future.result()
