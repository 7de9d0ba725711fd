"""Worker processes of our own, which end when their parent does."""

import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import ParamSpec, TypeVar, cast

_WATCH_SECONDS = 0.5
_P = ParamSpec("_P")
_T = TypeVar("_T")


def start_processes(count: int) -> Executor:
    import loky  # unlike the standard pool, it does not run the user's script again

    class Pool(loky.ProcessPoolExecutor):  # type: ignore[misc]
        def submit(
            self, task: Callable[_P, _T], /, *args: _P.args, **kwargs: _P.kwargs
        ) -> Future[_T]:
            future: Future[_T] = super().submit(task, *args, **kwargs)
            future.add_done_callback(_stay_cancelled)
            return future

    return cast(Executor, Pool(count, initializer=_begin, initargs=(os.getpid(),)))


def _stay_cancelled(future: Future[_T]) -> None:
    # Before loky kills its workers it fails every waiting task. For a cancelled one that would
    # raise, and show the user a traceback.
    if future.cancelled():
        future.set_exception = lambda exception: None  # type: ignore[method-assign]


def kill_processes(pool: Executor) -> None:
    pool.shutdown(kill_workers=True)  # type: ignore[call-arg]


def _begin(parent: int) -> None:
    # A signal to the whole group is for the parent, which saves what it has and then ends us. A
    # handler that does nothing is not inherited by the programs that a step starts, as SIG_IGN is.
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda number, frame: None)
    threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()


def _exit_with_parent(parent: int) -> None:
    import psutil

    try:
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_SECONDS)
    except psutil.NoSuchProcess:
        pass
    try:
        for child in psutil.Process().children(recursive=True):
            child.kill()
    finally:
        os._exit(1)
