"""Results on standard output, and all else on standard error."""

import contextlib
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypedDict

import attrs
import typer

import fkrare as fk
from fkrare.cli.flags import Asking, RunFlags
from fkrare.cli.targets import load_problem
from fkrare.functions import data_files
from fkrare.results.figures import check_figure_path
from fkrare.results.text import printable
from fkrare.running.interrupts import left_by, orderly_interrupts, undisturbed
from fkrare.running.workers.pool import DaskClient
from fkrare.storage import files, outputs

_CONNECT_SECONDS = 10
Result = fk.Estimate | fk.Comparison | fk.Scan


@attrs.frozen
class Outlets:
    """Where a result goes."""

    json: bool = False
    output: str | None = None
    csv: str | None = None
    plot: str | None = None
    levels: bool = False

    def check(self, *taken: str | None, checkpoint: str | None = None) -> None:
        """Fail before the work, if a file could not be written after it, or would lose another.

        The files that are `taken` are those that the command reads.
        """
        check_figure_path(self.plot)
        paths = [path for path in (self.output, self.csv, self.plot) if path is not None]
        others = [path.partition("::")[0] for path in (*taken, checkpoint) if path is not None]
        others += [f"{os.path.realpath(checkpoint)}.lock"] if checkpoint else []
        for number, path in enumerate(paths):
            files.check_writable(path)
            if files.is_stream(path):
                continue
            if any(data_files.is_same_file(path, other) for other in (*paths[:number], *others)):
                raise fk.OptionError(f"{path} is named twice, so it would be overwritten.")
            if what := outputs.irreplaceable(path, by_result=path == self.output):
                raise fk.OptionError(outputs.refusal(path, what))

    def load(self, target: str, asking: Asking | None = None, checkpoint: str | None = None) -> Any:
        """The target's problem. The outputs are checked again once it is known what that read."""
        self.check(target, checkpoint=checkpoint)
        with data_files.recording():
            problem = load_problem(target, asking)
        self.check(target, checkpoint=checkpoint)
        return problem

    def maker(self, target: str, asking: Asking, checkpoint: str | None) -> Callable[..., Any]:
        """For a scan: what loads the target with the values of one point."""
        self.check(target, checkpoint=checkpoint)

        def load(**values: float) -> Any:
            settings = [f"{name}={value!r}" for name, value in values.items()]
            return self.load(target, asking._replace(values=settings), checkpoint)

        return load

    def beside(self) -> "Outlets":
        """Those for an interrupted run, which replaces nothing that a finished one wrote."""

        def spared(path: str | None) -> str | None:
            if path is None or not outputs.is_occupied(path):
                return path
            if path == self.output and not outputs.holds_finished_result(path):
                return path
            other = str(Path(path).with_stem(f"{Path(path).stem}.interrupted"))
            complain("note", f"{path} is kept as it was, and the estimate so far goes to {other}.")
            return other

        return attrs.evolve(
            self, output=spared(self.output), csv=spared(self.csv), plot=spared(self.plot)
        )

    def show(self, result: Result) -> None:
        if self.json:  # it always has the levels
            print(result.to_json(), end="")
        elif not isinstance(result, fk.Estimate):
            print(result)
        else:
            print(
                attrs.evolve(result, warnings=()),
                *[f"\n{result.level_table()}"] * self.levels,
                sep="\n",
            )

    def deliver_saved(self, saved: Result) -> None:
        """Its warnings were not issued in this run, so they come first."""
        for result in [saved] if isinstance(saved, fk.Estimate) else saved.estimates:
            for warning in result.warnings:
                complain("warning", warning)
        self.deliver(saved)

    def deliver(self, result: Result) -> None:
        with undisturbed():
            try:
                self.show(result)
            finally:  # even if the reader of the output has gone
                self._write(result)

    def _write(self, result: Result) -> None:
        """One that fails does not keep the others from being written."""
        with reporting(), contextlib.ExitStack() as writes:
            if self.plot is not None:
                writes.callback(result.plot, self.plot)
            if self.csv is not None:
                writes.callback(outputs.write, self.csv, result.to_csv())
            if self.output is not None:
                writes.callback(result.save, self.output)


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
    except (fk.FkrareError, KeyboardInterrupt, MemoryError) as error:
        try:
            if outlets and (so_far := left_by(error)):
                outlets.beside().deliver_saved(so_far)
        finally:
            complain("error", _message(error))
        interrupted = isinstance(error, KeyboardInterrupt)
        raise typer.Exit(130 if interrupted else 1 + isinstance(error, fk.OptionError)) from None


def _message(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "The memory ran out. Use fewer particles, or fewer workers."
    if isinstance(error, fk.Interrupted) and error.estimate is None:
        return f"Interrupted. {error}"
    return (
        "Interrupted." if isinstance(error, KeyboardInterrupt) else f"{error}{_users_calls(error)}"
    )


class RunOptions(TypedDict):
    """The keywords that `fk.estimate` and `fk.compare` share."""

    rel_error: float | None
    replicates: int | None
    max_time: float | None
    rng: int | None
    workers: int | None
    executor: DaskClient | None


@contextlib.contextmanager
def settings_for(run_flags: RunFlags) -> Iterator[RunOptions]:
    with _cluster(run_flags.scheduler) as client:
        yield RunOptions(
            rel_error=run_flags.rel_error,
            replicates=run_flags.replicates,
            max_time=run_flags.max_time,
            rng=run_flags.seed,
            workers=run_flags.workers,
            executor=client,
        )


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[DaskClient | None]:
    """A client of the Dask scheduler there, if there is an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise fk.OptionError("--scheduler needs Dask: pip install distributed") from None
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


def _show_warning(message: object, *details: object, **more: object) -> None:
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
