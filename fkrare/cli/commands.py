"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import atexit
import codecs
import gc
import io
import sys
from typing import Annotated

import typer

import fkrare as fk
from fkrare.cli.flags import (
    AtHorizon,
    Before,
    Csv,
    Excursion,
    FirstPassage,
    Horizon,
    Json,
    Levels,
    MaxTime,
    Output,
    Plot,
    Progress,
    Reach,
    RelError,
    Replicates,
    Scheduler,
    Seed,
    Set,
    SteadyState,
    Target,
    Workers,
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
def run(
    target: Target,
    algorithm: Annotated[str, typer.Option(help="As in splitting:ratio=4.")] = "auto",
    backend: Annotated[str, typer.Option(help="As in euler:dt=0.01.")] = "auto",
    rel_error: RelError = None,
    replicates: Replicates = None,
    max_time: MaxTime = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    checkpoint: Annotated[
        str | None, typer.Option(metavar="FILE", help="Keep finished batches here, and resume.")
    ] = None,
    progress: Progress = None,
    hits: Annotated[int | None, typer.Option(help="Hitting states and times to keep.")] = None,
    trajectories: Annotated[int | None, typer.Option(help="Paths to the event to keep.")] = None,
    levels: Levels = False,
    json: Json = False,
    output: Output = None,
    csv: Csv = None,
    plot: Plot = None,
    reach: Reach = None,
    before: Before = None,
    horizon: Horizon = None,
    at_horizon: AtHorizon = False,
    excursion: Excursion = False,
    steady_state: SteadyState = None,
    first_passage: FirstPassage = None,
    values: Set = None,
) -> None:
    """Estimate a model's probability, or answer its question."""
    from fkrare.cli.reporting import Outlets, cluster, reporting
    from fkrare.cli.targets import Asking, load_problem

    asking = Asking(
        reach, before, horizon, at_horizon, excursion, steady_state, first_passage, values
    )
    outlets = Outlets(json, levels, output, csv, plot)
    with reporting(outlets), cluster(scheduler) as executor:
        outlets.check(checkpoint, target)
        result = fk.estimate(
            load_problem(target, asking),
            algorithm,
            backend,
            rel_error=rel_error,
            replicates=replicates,
            max_time=max_time,
            rng=seed,
            workers=workers,
            executor=executor,
            checkpoint=checkpoint,
            progress=progress,
            hits=hits,
            trajectories=trajectories,
        )
    outlets.deliver(result)


@app.command()
def compare(
    target: Target,
    backend: Annotated[list[str] | None, typer.Option(help="Repeat it for each backend.")] = None,
    algorithm: Annotated[list[str] | None, typer.Option(help="Repeat it for each one.")] = None,
    rel_error: Annotated[
        float | None, typer.Option(help="For each run. With no limit given, it is 0.01.")
    ] = None,
    replicates: Replicates = None,
    max_time: MaxTime = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    progress: Progress = None,
    json: Json = False,
    output: Output = None,
    csv: Csv = None,
    plot: Plot = None,
    reach: Reach = None,
    before: Before = None,
    horizon: Horizon = None,
    at_horizon: AtHorizon = False,
    excursion: Excursion = False,
    steady_state: SteadyState = None,
    first_passage: FirstPassage = None,
    values: Set = None,
) -> None:
    """Run a model on several backends or algorithms, and measure each one's bias."""
    from fkrare.cli.reporting import Outlets, cluster, reporting
    from fkrare.cli.targets import Asking, load_problem

    asking = Asking(
        reach, before, horizon, at_horizon, excursion, steady_state, first_passage, values
    )
    outlets = Outlets(json, False, output, csv, plot)
    with reporting(), cluster(scheduler) as executor:
        outlets.check(target)
        comparison = fk.compare(
            load_problem(target, asking),
            backends=backend or ["auto"],
            algorithms=algorithm or ["auto"],
            rel_error=rel_error,
            replicates=replicates,
            max_time=max_time,
            rng=seed,
            workers=workers,
            executor=executor,
            progress=progress,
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

    outlets = Outlets(json, levels, None, csv, plot)
    with reporting():
        outlets.check(file)
        saved = load_quietly(file)
        if levels and isinstance(saved, fk.Comparison):
            raise fk.OptionError("A comparison has no one table of levels. Leave out --levels.")
    outlets.deliver_saved(saved)


@app.command()
def merge(
    files: Annotated[
        list[str], typer.Argument(help="Results or checkpoints, each with its own seed.")
    ],
    levels: Levels = False,
    json: Json = False,
    output: Output = None,
    csv: Csv = None,
    plot: Plot = None,
) -> None:
    """Pool independent runs of one problem."""
    from fkrare.cli.reporting import Outlets, load_quietly, reporting

    outlets = Outlets(json, levels, output, csv, plot)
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
    from fkrare.cli.targets import load_problem
    from fkrare.results.text import printable

    with reporting():
        Outlets(plot=plot).check()
        report = fk.check(load_problem(target), algorithm)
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
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    codecs.register_error("fkrare", _in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="fkrare")
    app(prog_name="fkrare")
