"""The commands and their flags."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Annotated, Any

import attrs
import typer

import fkrare as fk
from fkrare.cli.listing import listing
from fkrare.cli.targets import load_problem
from fkrare.registry.catalogue import KINDS, catalogue
from fkrare.results.figures import check_figure_path
from fkrare.results.text import printable

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Target = Annotated[
    str, typer.Argument(help="A model, as in tandem-queue:n=50, or FILE.py, or FILE.py::name.")
]
RelError = Annotated[
    float | None,
    typer.Option(help="Stop at this relative standard error. With no limit given, it is 0.05."),
]
Replicates = Annotated[int | None, typer.Option(help="Stop after this many replicates.")]
MaxTime = Annotated[float | None, typer.Option(help="Stop after this many seconds.")]
Seed = Annotated[int | None, typer.Option(help="One seed gives one result.")]
Workers = Annotated[int | None, typer.Option(help="Threads. The default is one for each core.")]
Progress = Annotated[
    bool | None, typer.Option(help="Show the running estimate. The default is to, on a terminal.")
]
Plot = Annotated[str | None, typer.Option(metavar="FILE", help="Draw to a .png, .svg or .pdf.")]
Json = Annotated[bool, typer.Option("--json", help="Print the saved form, and nothing else.")]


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
    progress: Progress = None,
    levels: Annotated[bool, typer.Option("--levels", help="Print the table of levels.")] = False,
    json: Json = False,
) -> None:
    """Estimate a model's probability."""
    with _reporting():
        result = fk.estimate(
            load_problem(target),
            algorithm,
            backend,
            rel_error=rel_error,
            replicates=replicates,
            max_time=max_time,
            rng=seed,
            workers=workers,
            progress=progress,
        )
    if json:  # it always has the levels
        print(result.to_json(), end="")
        return
    print(attrs.evolve(result, warnings=()))
    if levels:
        print(f"\n{result.level_table()}")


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
    progress: Progress = None,
    plot: Plot = None,
    json: Json = False,
) -> None:
    """Run a model on several backends or algorithms, and measure each one's bias."""
    with _reporting():
        check_figure_path(plot)
        comparison = fk.compare(
            load_problem(target),
            backends=backend or ["auto"],
            algorithms=algorithm or ["auto"],
            rel_error=rel_error,
            replicates=replicates,
            max_time=max_time,
            rng=seed,
            workers=workers,
            progress=progress,
        )
    print(comparison.to_json().rstrip() if json else comparison)
    if plot:
        with _reporting():
            comparison.plot(plot)


@app.command()
def check(
    target: Target,
    algorithm: Annotated[str, typer.Option(help="One that can analyse itself.")] = "auto",
    plot: Plot = None,
) -> None:
    """Test a model's subsolution or change of measure. Exits with 1 if it is at fault."""
    with _reporting():
        check_figure_path(plot)
        report = fk.check(load_problem(target), algorithm)
        if plot:
            report.plot(plot)
    print(printable(str(report)))
    raise typer.Exit(0 if report.passed else 1)


@app.command("list")
def list_plugins(
    kind: Annotated[
        str | None, typer.Argument(help="Only the models, algorithms, backends or resamplers.")
    ] = None,
) -> None:
    """List the models, algorithms, backends and resamplers, with their options."""
    with _reporting():
        text = listing(KINDS if kind is None else [kind.removesuffix("s")])
    print(printable(text))
    for failure in catalogue().failures:
        _complain("warning", failure)


@contextlib.contextmanager
def _reporting() -> Iterator[None]:
    """Keep standard output for results, and turn a user's mistake into a line and an exit code."""
    with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        warnings.simplefilter("always", fk.FkrareWarning)
        warnings.showwarning = _show_warning
        try:
            yield
        except fk.FkrareError as error:
            _complain("error", error)
            raise typer.Exit(2 if isinstance(error, fk.OptionError) else 1) from None
        except KeyboardInterrupt:
            _complain("error", "Interrupted.")
            raise typer.Exit(130) from None


def _show_warning(message: object, *details: Any, **more: Any) -> None:
    _complain("warning", message)


def _complain(label: str, message: object) -> None:
    print(f"{label}: {printable(str(message))}", file=sys.stderr)


def main() -> None:
    app(prog_name="fkrare")
