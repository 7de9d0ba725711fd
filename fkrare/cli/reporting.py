"""Results on standard output, and all else on standard error."""

import contextlib
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from typing import Any

import attrs
import typer

import fkrare as fk
from fkrare.results import storage
from fkrare.results.figures import check_figure_path
from fkrare.results.text import printable
from fkrare.running.interrupts import orderly_interrupts

_CONNECT_SECONDS = 10


@attrs.frozen
class Outlets:
    """Where a result goes."""

    json: bool = False
    levels: bool = False
    output: str | None = None
    csv: str | None = None
    plot: str | None = None

    def check(self, *taken: str | None) -> None:
        """Fail before the work, if a file could not be written after it, or would lose another."""
        check_figure_path(self.plot)
        paths = [path for path in (self.output, self.csv, self.plot) if path is not None]
        used = [os.path.realpath(path) for path in (*paths, *taken) if path is not None]
        for path in paths:
            storage.check_writable(path)
            if used.count(os.path.realpath(path)) > 1:
                raise fk.OptionError(f"{path} is named twice, so it would be overwritten.")

    def show(self, result: fk.Estimate | fk.Comparison) -> None:
        if self.json:  # it always has the levels
            print(result.to_json(), end="")
        elif isinstance(result, fk.Comparison):
            print(result)
        else:
            print(
                attrs.evolve(result, warnings=()),
                *[f"\n{result.level_table()}"] * self.levels,
                sep="\n",
            )

    def deliver_saved(self, saved: fk.Estimate | fk.Comparison) -> None:
        """Its warnings were not issued in this run, so they come first."""
        for result in saved.estimates if isinstance(saved, fk.Comparison) else [saved]:
            for warning in result.warnings:
                complain("warning", warning)
        self.deliver(saved)

    def deliver(self, result: fk.Estimate | fk.Comparison) -> None:
        try:
            self.show(result)
        finally:  # even if the reader of the output has gone
            self._write(result)

    def _write(self, result: fk.Estimate | fk.Comparison) -> None:
        with reporting():
            if self.output is not None:
                result.save(self.output)
            if self.csv is not None:
                storage.write(self.csv, result.to_csv())
            if self.plot is not None:
                result.plot(self.plot)


@contextlib.contextmanager
def reporting(outlets: Outlets | None = None) -> Iterator[None]:
    """Keep standard output for results, and turn a user's mistake into a line and an exit code."""
    try:
        with (
            warnings.catch_warnings(),
            contextlib.redirect_stdout(sys.stderr),
            orderly_interrupts(),
        ):
            warnings.simplefilter("always", fk.FkrareWarning)
            warnings.showwarning = _show_warning
            yield
    except fk.FkrareError as error:
        complain("error", f"{error}{_users_calls(error)}")
        raise typer.Exit(2 if isinstance(error, fk.OptionError) else 1) from None
    except KeyboardInterrupt as interrupt:
        if outlets and isinstance(interrupt, fk.Interrupted) and interrupt.estimate:
            outlets.show(interrupt.estimate)
        complain("error", "Interrupted.")
        raise typer.Exit(130) from None


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler there, if there is an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise fk.OptionError("--scheduler needs Dask: pip install 'fkrare[dask]'") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise fk.SimulationError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        yield client


def complain(label: str, message: object) -> None:
    print(f"{label}: {printable(str(message))}", file=sys.stderr)


def load_quietly(path: str) -> Any:
    """What `fk.load` warns of is among the result's own warnings, which are shown with it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fk.FkrareWarning)
        return fk.load(path)


def _show_warning(message: object, *details: Any, **more: Any) -> None:
    complain("warning", message)


def _users_calls(error: BaseException) -> str:
    """The way through the user's own code to an exception, if the message cannot name it all."""
    cause = error.__cause__ if isinstance(error, fk.ProblemError) else None
    frames = traceback.extract_tb(cause.__traceback__) if cause else []
    home = os.path.dirname(fk.__file__)
    own = [frame for frame in frames if not frame.filename.startswith((home, "<"))]
    return "".join(
        f"\n  in {f.name}, {f.filename}, line {f.lineno}" for f in own[-10:] if len(own) > 1
    )
