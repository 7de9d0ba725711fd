"""Stopping on Ctrl-C or SIGTERM with what has been found."""

import contextlib
import signal
import threading
from collections.abc import Iterator

from fkrare.results.estimate import Estimate


class Interrupted(KeyboardInterrupt):
    """An interrupt, with the `estimate` from the unbroken run of batches that had finished."""

    def __init__(self, estimate: Estimate | None = None) -> None:
        super().__init__(f"So far: {estimate.headline}" if estimate else "No batch had finished.")
        self.estimate = estimate


@contextlib.contextmanager
def sigterm_interrupts() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, unless the program has a handler of its own."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
