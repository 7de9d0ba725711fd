"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import atexit
import codecs
import gc
import io
import os
import sys
from typing import Annotated

import typer

import fkrare as fk
from fkrare.cli.flags import (
    Asking,
    Csv,
    Destinations,
    Json,
    Levels,
    Plot,
    Progress,
    RunFlags,
    Target,
    count,
    with_groups,
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"fkrare {fk.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Estimate the probability of a rare event of a Markov process."""


@app.command()
@with_groups
def run(
    target: Target,
    *,
    algorithm: Annotated[str, typer.Option(help="As in splitting:ratio=4.")] = "auto",
    backend: Annotated[str, typer.Option(help="As in euler:dt=0.01.")] = "auto",
    run_flags: RunFlags,
    checkpoint: Annotated[
        str | None, typer.Option(metavar="FILE", help="Keep the work so far here, and resume.")
    ] = None,
    progress: Progress = None,
    hits: Annotated[int | None, count("Hitting states and times to keep.")] = None,
    trajectories: Annotated[int | None, count("Paths to the event to keep.")] = None,
    levels: Levels = False,
    outputs: Destinations,
    asking: Asking,
) -> None:
    """Estimate a model's probability, or answer its question."""
    from fkrare.cli.reporting import Outlets, reporting, settings_for
    from fkrare.cli.targets import settings_of

    outlets = Outlets(*outputs, levels)
    result: fk.Estimate | fk.Scan
    with reporting(outlets), settings_for(run_flags) as settings:
        grid = settings_of(asking)
        if all(len(each) == 1 for each in grid.values()):
            result = fk.estimate(
                outlets.load(target, asking, checkpoint),
                algorithm,
                backend,
                **settings,
                checkpoint=checkpoint,
                progress=progress,
                hits=hits,
                trajectories=trajectories,
            )
        elif hits or trajectories or levels:
            raise fk.OptionError(
                "A scan has no --hits, --trajectories or --levels. Leave them out."
            )
        else:
            result = fk.scan(
                outlets.maker(target, asking, checkpoint),
                dict(sorted(grid.items(), key=lambda each: len(each[1]) == 1)),
                algorithm,
                backend,
                **settings,
                checkpoint=checkpoint,
                progress=progress,
            )
    outlets.deliver(result)
    if isinstance(result, fk.Scan) and not result.estimates:
        raise typer.Exit(1)


@app.command()
@with_groups
def compare(
    target: Target,
    *,
    backend: Annotated[list[str] | None, typer.Option(help="Repeat it for each backend.")] = None,
    algorithm: Annotated[list[str] | None, typer.Option(help="Repeat it for each one.")] = None,
    run_flags: RunFlags,
    progress: Progress = None,
    outputs: Destinations,
    asking: Asking,
) -> None:
    """Run a model on several backends or algorithms, and measure each one's bias."""
    from fkrare.cli.reporting import Outlets, reporting, settings_for

    outlets = Outlets(*outputs)
    with reporting(outlets), settings_for(run_flags) as settings:
        problem = outlets.load(target, asking)
        comparison = fk.compare(
            problem, backend or ["auto"], algorithm or ["auto"], **settings, progress=progress
        )
    outlets.deliver(comparison)


@app.command()
def show(
    file: Annotated[str, typer.Argument(help="A saved result, comparison or checkpoint.")],
    levels: Levels = False,
    json: Json = False,
    csv: Csv = None,
    plot: Plot = None,
) -> None:
    """Print, export or draw what was saved."""
    from fkrare.cli.reporting import Outlets, load_quietly, reporting

    outlets = Outlets(json, None, csv, plot, levels)
    with reporting():
        outlets.check(file)
        saved = load_quietly(file)
        if levels and not isinstance(saved, fk.Estimate):
            raise fk.OptionError("This file has no one table of levels. Leave out --levels.")
    outlets.deliver_saved(saved)


@app.command()
@with_groups
def merge(
    files: Annotated[
        list[str], typer.Argument(help="Results or checkpoints, each with its own seed.")
    ],
    *,
    levels: Levels = False,
    outputs: Destinations,
) -> None:
    """Pool independent runs of one problem."""
    from fkrare.cli.reporting import Outlets, load_quietly, reporting

    outlets = Outlets(*outputs, levels)
    with reporting():
        outlets.check(*files)
        merged = fk.merge(*map(load_quietly, files))
    outlets.deliver_saved(merged)


@app.command()
def check(
    target: Target,
    algorithm: Annotated[str, typer.Option(help="One that can analyse itself.")] = "auto",
    plot: Plot = None,
) -> None:
    """Test a model's subsolution or change of measure. Exits with 1 if it is at fault."""
    from fkrare.cli.reporting import Outlets, reporting
    from fkrare.results.text import printable

    with reporting():
        report = fk.check(Outlets(plot=plot).load(target), algorithm)
        if plot:
            report.plot(plot)
    print(printable(str(report)))
    raise typer.Exit(0 if report.passed else 1)


@app.command("list")
def list_plugins(
    kind: Annotated[
        str | None, typer.Argument(help="Only one kind, such as models or readers.")
    ] = None,
) -> None:
    """List the models, algorithms, backends, resamplers and readers, with their options."""
    from fkrare.cli.listing import listing
    from fkrare.cli.reporting import complain, reporting
    from fkrare.registry.catalogue import KINDS, catalogue
    from fkrare.results.text import printable

    with reporting():
        text = listing(KINDS if kind is None else [kind.removesuffix("s")])
    print(printable(text))
    for failure in catalogue().failures + catalogue().clashes:
        complain("warning", failure)


def _in_ascii(error: UnicodeError) -> tuple[str | bytes, int]:
    """Stands in for what the terminal's encoding lacks, so that no result is lost to that."""
    text, end = codecs.backslashreplace_errors(error)
    return str(text).replace("\\xb1", "+/-"), end


def main() -> None:
    # Most objects come from imports and live to the end, so searching them for cycles is wasted.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    codecs.register_error("fkrare", _in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="fkrare")
    try:
        try:
            app(prog_name="fkrare")
        finally:
            sys.stdout.flush()
    except OSError as error:  # every file has an error of its own, so this is a stream's
        # Python would try to write what is left again as it exits, and complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        quiet = isinstance(error, BrokenPipeError)
        sys.exit(
            1
            if quiet
            else f"error: Cannot write {error.filename or 'the output'}: {error.strerror}."
        )
