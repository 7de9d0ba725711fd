"""The running estimate, on a terminal."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator

import attrs

from fkrare.results.text import format_error, format_log, printable
from fkrare.running.tally import Tally


@attrs.frozen
class Display:
    """`update` takes what rich's `Progress.update` does."""

    update: Callable[..., None]

    def stage(self, text: str) -> None:
        """What the pilot is doing."""
        self.update(description=printable(text))

    def show(self, text: str, done: float) -> None:
        """The estimate so far, and the fraction of the run that is done."""
        self.update(total=1.0, completed=min(done, 0.999), description=printable(text))


@contextlib.contextmanager
def progress_display(wanted: bool | None) -> Iterator[Display]:
    if not (sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted):
        yield Display(lambda **fields: None)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    text = TextColumn("{task.description}", markup=False)
    with Progress(
        *(SpinnerColumn(), BarColumn(bar_width=20), TimeElapsedColumn(), text),
        console=console,
        transient=console.is_terminal,
        redirect_stdout=False,
    ) as display:
        yield Display(functools.partial(display.update, display.add_task("pilot", total=None)))


def headline_of(tally: Tally) -> str:
    if not tally.replicates:
        return "first batch"
    estimate = format_log(tally.log_mean) + format_error(tally.rel_error)
    return f"{estimate}, {tally.replicates:,} replicates"
