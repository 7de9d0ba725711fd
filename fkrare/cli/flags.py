"""The arguments that several commands share."""

from typing import Annotated

import typer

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
