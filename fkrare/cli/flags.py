"""The arguments that several commands share."""

from typing import Annotated

import typer

Target = Annotated[
    str,
    typer.Argument(
        help="A model, as in tandem-queue:n=50, or FILE.py, FILE.py::name, or a file such as SBML."
    ),
]
RelError = Annotated[
    float | None,
    typer.Option(help="Stop at this relative standard error. With no limit given, it is 0.05."),
]
Replicates = Annotated[int | None, typer.Option(help="Stop after this many replicates.")]
MaxTime = Annotated[float | None, typer.Option(help="Stop after this many seconds.")]
Seed = Annotated[int | None, typer.Option(help="One seed gives one result.")]
Workers = Annotated[
    int | None, typer.Option(help="Threads or processes. The default is one for each core.")
]
Progress = Annotated[
    bool | None, typer.Option(help="Show the running estimate. The default is to, on a terminal.")
]
Plot = Annotated[str | None, typer.Option(metavar="FILE", help="Draw to a .png, .svg or .pdf.")]
Json = Annotated[bool, typer.Option("--json", help="Print the saved form, and nothing else.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Output = Annotated[str | None, typer.Option(metavar="FILE", help="Save the result as JSON.")]
Csv = Annotated[str | None, typer.Option(metavar="FILE", help="Write the table as CSV.")]
Levels = Annotated[bool, typer.Option("--levels", help="Print the table of levels.")]


def _condition(text: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(metavar="CONDITION", help=text)
    return option


Reach = Annotated[str | None, _condition('For a model file: the event, as in "S5 <= 25".')]
Before = Annotated[str | None, _condition("What ends a path in failure.")]
Horizon = Annotated[float | None, typer.Option(help="The last time that counts.")]
AtHorizon = Annotated[
    bool, typer.Option("--at-horizon", help="Ask only about the state at the horizon.")
]
Excursion = Annotated[
    bool, typer.Option("--excursion", help="--before counts only once a path has been outside it.")
]
SteadyState = Annotated[str | None, _condition("Ask for the long-run fraction of time in this.")]
FirstPassage = Annotated[str | None, _condition("Ask for the mean time until this.")]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a number in the file. Repeatable."),
]
