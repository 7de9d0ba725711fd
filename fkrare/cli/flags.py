"""The arguments that several commands share."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, NamedTuple, cast

import typer
from typer.models import OptionInfo

from fkrare.registry.numerals import parse_number


def _number(text: str | float) -> float:
    """Typer passes a default through this too."""
    try:
        return parse_number(text) if isinstance(text, str) else text
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a number, such as 0.05, 5% or 1e4.") from None


def _whole_number(text: str | int) -> int:
    """One that is written out keeps all its digits, as a seed must."""
    with contextlib.suppress(ValueError):
        return int(text)
    if not (value := _number(text)).is_integer():
        raise typer.BadParameter(f"{text!r} is not a whole number, such as 10000 or 1e4.")
    return int(value)


def number(text: str) -> OptionInfo:
    return cast(OptionInfo, typer.Option(parser=_number, metavar="NUMBER", help=text))


def count(text: str) -> OptionInfo:
    return cast(OptionInfo, typer.Option(parser=_whole_number, metavar="INTEGER", help=text))


Target = Annotated[
    str,
    typer.Argument(
        help="A model, as in tandem-queue:n=50, or FILE.py, FILE.py::name, or a model file."
    ),
]
Progress = Annotated[
    bool | None, typer.Option(help="Show the running estimate. The default is to, on a terminal.")
]
Plot = Annotated[str | None, typer.Option(metavar="FILE", help="Draw to a .png, .svg or .pdf.")]
Json = Annotated[bool, typer.Option("--json", help="Print the saved form, and nothing else.")]
Output = Annotated[str | None, typer.Option(metavar="FILE", help="Save the result as JSON.")]
Csv = Annotated[str | None, typer.Option(metavar="FILE", help="Write the table as CSV.")]
Levels = Annotated[bool, typer.Option("--levels", help="Print the table of levels.")]


def _condition(text: str) -> OptionInfo:
    return cast(OptionInfo, typer.Option(metavar="CONDITION", help=text))


class RunFlags(NamedTuple):
    """How long to run, and where."""

    rel_error: Annotated[
        float | None,
        number("Stop at this relative error. With no limit, run aims at 5% and compare at 1%."),
    ] = None
    replicates: Annotated[int | None, count("Stop after this many replicates.")] = None
    max_time: Annotated[float | None, number("Stop after this many seconds.")] = None
    seed: Annotated[int | None, count("One seed gives one result.")] = None
    workers: Annotated[
        int | None, count("Threads or processes. The default is one for each core.")
    ] = None
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None


class Destinations(NamedTuple):
    """Where a result goes."""

    json: Json = False
    output: Output = None
    csv: Csv = None
    plot: Plot = None


class Asking(NamedTuple):
    """The question for a model file, under the names that its reader takes them by."""

    reach: Annotated[str | None, _condition('For a model file: the event, as in "S5 <= 25".')] = (
        None
    )
    before: Annotated[str | None, _condition("What ends a path in failure.")] = None
    horizon: Annotated[float | None, number("The last time that counts.")] = None
    at_horizon: Annotated[
        bool, typer.Option("--at-horizon", help="Ask only about the state at the horizon.")
    ] = False
    excursion: Annotated[
        bool, typer.Option("--excursion", help="--before counts only once a path has left it.")
    ] = False
    steady_state: Annotated[
        str | None, _condition("Ask for the long-run fraction of time in this.")
    ] = None
    first_passage: Annotated[str | None, _condition("Ask for the mean time until this.")] = None
    property: Annotated[
        str | None,
        typer.Option(help="For JANI or PRISM: the name of one, or one such as 'P=? [ F s=5 ]'."),
    ] = None
    properties: Annotated[
        str | None, typer.Option(metavar="FILE", help="A file of properties in PRISM's notation.")
    ] = None
    values: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="NAME=VALUE",
            help="Change a number or a parameter. Repeatable. A list, as in k=[1,2,4], is scanned.",
        ),
    ] = None
    molecules_per_unit: Annotated[
        float | None, number("For a reaction network: how many its unit of amount is.")
    ] = None


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each group of flags, in place of the argument that takes it."""
    given = inspect.signature(command).parameters
    groups = {
        k: x.annotation
        for k, x in given.items()
        if x.annotation in (RunFlags, Destinations, Asking)
    }

    @functools.wraps(command)
    def regrouped(**flags: object) -> None:
        for name, group in groups.items():
            flags[name] = group(*map(flags.pop, group._fields))
        command(**flags)

    spread = [
        each.replace(kind=each.KEYWORD_ONLY)
        for name, one in given.items()
        for each in (
            inspect.signature(groups[name]).parameters.values() if name in groups else [one]
        )
    ]
    vars(regrouped)["__signature__"] = inspect.Signature(spread)
    regrouped.__annotations__ = {each.name: each.annotation for each in spread}
    return regrouped
