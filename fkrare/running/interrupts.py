"""Stopping on Ctrl-C or SIGTERM with what has been found."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from fkrare.results.estimate import Estimate

_DEFAULTS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}
_DEAF_SECONDS = 1.0


class Interrupted(KeyboardInterrupt):
    """An interrupt, with the `estimate` from the unbroken run of batches that had finished."""

    def __init__(self, estimate: Estimate | None = None) -> None:
        super().__init__(f"So far: {estimate.headline}" if estimate else "No batch had finished.")
        self.estimate = estimate


@contextlib.contextmanager
def orderly_interrupts() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, and let one interrupt be dealt with before the next.

    `timeout` and batch systems signal both a process and its group. A program's own handlers stay.
    """
    last = -math.inf

    def interrupt(number: int, frame: object) -> None:
        nonlocal last
        if time.monotonic() > last + _DEAF_SECONDS:
            last = time.monotonic()
            raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()
    taken = [n for n, default in _DEFAULTS.items() if in_main and signal.getsignal(n) is default]
    for number in taken:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, _DEFAULTS[number])
