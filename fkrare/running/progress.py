"""The stage of a run, its estimate so far and the time left, on a terminal."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator

from fkrare.results.text import format_error, format_log, printable
from fkrare.running.state.tally import Tally

_SOONEST_GUESS = 0.01
"""The part of a run that must be done before its pace says anything of the rest."""


class Display:
    """`draw` takes the line to show, and the fraction that is done if that is known."""

    def __init__(self, draw: Callable[[str, float | None], None], max_time: float | None) -> None:
        self._draw = draw
        self._began = time.monotonic()
        self._limit = self._began + (max_time or math.inf)
        self.text = "pilot"
        self._end = math.inf
        self._done: float | None = None
        self._first: tuple[float, int] | None = None

    def stage(self, text: str) -> None:
        """What the pilot is doing."""
        self.text = text
        self._done = None
        self._end = math.inf
        self._first = None
        self.refresh()

    def show(self, text: str, done: float, work: int) -> None:
        """The estimate so far, the fraction of the run that is done, and the steps in that."""
        now = time.monotonic()
        if self._first is None or work < self._first[1]:
            self._first = now, work
        began, earlier = self._first  # a checkpoint's steps took none of this call's time
        if done > _SOONEST_GUESS and work > earlier:
            self._end = now + (now - began) / (work - earlier) * work * max(1 / done - 1, 0)
        self.text = f"estimating: {text}"
        self._done = done
        self.refresh()

    def refresh(self, steps: int = 0) -> None:
        """With the `steps` of a slow model, which show that it is moving between two batches."""
        end = min(self._end, self._limit)
        parts = [self.text, *[f"{steps:,} steps"] * bool(steps)]
        if end < math.inf:
            left = _duration(end - time.monotonic())
            parts.append(f"{'about' if end == self._end else 'at most'} {left} left")
        timed = (time.monotonic() - self._began) / (self._limit - self._began)
        done = min(max(self._done or 0.0, timed), 0.999) if timed or self._done else None
        self._draw(printable(", ".join(parts)), done)


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(math.ceil(seconds), 1)} s"


@contextlib.contextmanager
def progress_display(wanted: bool | None, max_time: float | None) -> Iterator[Display]:
    if not (sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted):
        yield Display(lambda text, done: None, max_time)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
    from rich.table import Column

    console = Console(stderr=True)
    text = TextColumn("{task.description}", markup=False, table_column=Column(overflow="fold"))
    with Progress(
        *(SpinnerColumn(), BarColumn(bar_width=10), TimeElapsedColumn(), text),
        console=console,
        transient=console.is_terminal,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("starting", total=None)

        def draw(text: str, done: float | None) -> None:
            bar.update(task, description=text, total=None if done is None else 1.0, completed=done)

        yield Display(draw, max_time)


def headline_of(tally: Tally) -> str:
    if not tally.nonzero:
        return f"no hit in {tally.replicates:,} replicates" if tally.replicates else "first batch"
    estimate = format_log(tally.log_mean) + format_error(tally.rel_error)
    return f"{estimate}, {tally.replicates:,} replicates"
