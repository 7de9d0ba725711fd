"""Stopping on Ctrl-C or another signal with what has been found."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType

from fkrare.results.comparison import Comparison
from fkrare.results.estimate import Estimate
from fkrare.results.scan import Scan

_DEFAULTS: dict[int, Callable[[int, FrameType | None], object] | signal.Handlers] = {
    signal.SIGINT: signal.default_int_handler,
    **{getattr(signal, x): signal.SIG_DFL for x in ("SIGTERM", "SIGHUP") if hasattr(signal, x)},
}
_DEAF_SECONDS, _WRITING_SECONDS = 1.0, 10.0
"""How long further signals are ignored after an interrupt, and while a result is written."""


class Interrupted(KeyboardInterrupt):
    """The `KeyboardInterrupt` that `fk.estimate` raises, with what it had found by then.

    Parameters
    ----------
    estimate : Estimate, optional
        The estimate from the unbroken run of batches that had finished, or None if none had. It is
        kept as the attribute of the same name.
    """

    def __init__(self, estimate: Estimate | None = None) -> None:
        super().__init__(f"So far: {estimate.headline}" if estimate else "No batch had finished.")
        self.estimate = estimate


def leaving(error: BaseException, result: Estimate | Comparison | Scan | None) -> None:
    """Let the error that ends a run carry what was known by then, for the command to save."""
    vars(error)["_so_far"] = result


def left_by(error: BaseException) -> Estimate | Comparison | Scan | None:
    found: Estimate | Comparison | Scan | None = vars(error).get("_so_far")
    return found


def orderly_interrupts() -> contextlib.AbstractContextManager[None]:
    """Treat SIGTERM and SIGHUP as Ctrl-C, and let one interrupt be dealt with before the next.

    `timeout` and batch systems signal both a process and its group. A program's own handlers stay.
    """
    last = -math.inf

    def interrupt(number: int, frame: object) -> None:
        nonlocal last
        if time.monotonic() > last + _DEAF_SECONDS:
            last = time.monotonic()
            raise KeyboardInterrupt

    return _handled_by(interrupt)


def undisturbed() -> contextlib.AbstractContextManager[None]:
    """For the moment that it takes to write a result, after which the program ends anyway.

    Only a signal that comes after some seconds gets through, in case a pipe is blocked.
    """
    patience = time.monotonic() + _WRITING_SECONDS

    def interrupt(number: int, frame: object) -> None:
        if time.monotonic() > patience:
            raise KeyboardInterrupt

    return _handled_by(interrupt)


@contextlib.contextmanager
def _handled_by(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    in_main = threading.current_thread() is threading.main_thread()
    taken = [n for n, default in _DEFAULTS.items() if in_main and signal.getsignal(n) is default]
    for number in taken:
        signal.signal(number, handler)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, _DEFAULTS[number])
