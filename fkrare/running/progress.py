"""The running estimate, on a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from fkrare.results.text import format_error, format_log
from fkrare.running.tally import Tally

Show = Callable[[Tally, float], None]


@contextlib.contextmanager
def progress_display(wanted: bool | None) -> Iterator[Show]:
    """Gives a function that takes the tally so far and the fraction of the run that is done."""
    if not (sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted):
        yield lambda tally, done: None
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
        task = display.add_task("pilot", total=None)
        yield lambda tally, done: display.update(
            task, total=1.0, completed=min(done, 0.999), description=_describe(tally)
        )


def _describe(tally: Tally) -> str:
    if not tally.replicates:
        return "first batch"
    estimate = format_log(tally.log_mean) + format_error(tally.rel_error)
    return f"{estimate}, {tally.replicates:,} replicates"
