"""Worker processes of our own, which end when their parent does."""

import os
import signal
import threading
import time
from concurrent.futures import Executor
from typing import cast

_WATCH_SECONDS = 0.5


def start_processes(count: int) -> Executor:
    import loky  # unlike the standard pool, it does not run the user's script again

    pool = loky.ProcessPoolExecutor(count, initializer=_begin, initargs=(os.getpid(),))
    return cast(Executor, pool)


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
