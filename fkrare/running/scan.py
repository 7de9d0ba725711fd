"""`scan`: one question over a grid of values."""

import hashlib
import itertools
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from fkrare.contracts.algorithm import Algorithm
from fkrare.contracts.question import Asked
from fkrare.errors import FkrareWarning, OptionError, ProblemError, SimulationError, StorageError
from fkrare.problems.problem import Problem
from fkrare.questions.changes import require_parameter, with_parameters
from fkrare.registry import lookup
from fkrare.results.scan import MEASURES, UNFINISHED, Scan, ScanPoint, point_of
from fkrare.results.text import printable
from fkrare.running.estimate import run, seed_of
from fkrare.running.interrupts import leaving
from fkrare.running.state.stopping import StoppingRule
from fkrare.running.workers.pool import DaskClient
from fkrare.stepping.backend import PathBackend
from fkrare.storage.records import fields_of
from fkrare.typing import FilePath, Seed

_MOST_POINTS = 10_000
Maker = Callable[..., Problem | Asked]


def scan(
    question: Problem | Asked | str | Maker,
    grid: Mapping[str, Iterable[Any]],
    algorithm: str | Algorithm = "auto",
    backend: str | PathBackend = "auto",
    *,
    rel_error: float | None = None,
    replicates: int | None = None,
    max_time: float | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | DaskClient | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Scan:
    """Answer a question at every point of a grid.

    What is learned at one point is tried at the next. A point that fails does not cost the others.

    Parameters
    ----------
    question : Problem, other question, str or function
        The grid is over its `parameters`. For the name of a model it is over the model's options,
        and for a function that returns a question it is over that function's arguments.
    grid : dict
        By name, the numbers or strings to try. Every combination is run, the last name fastest.
    algorithm, backend, rel_error, replicates, max_time, workers, executor
        As for `estimate`. The limits hold for each point.
    rng : int, Generator or SeedSequence, optional
        The seed. A point's own follows from this and its values.
    checkpoint : path, optional
        A folder that keeps a checkpoint for each point. Running again resumes the scan, also with
        more points or a smaller error.
    progress : bool, optional
        Whether to show each point as it runs. By default it is shown on a terminal.

    Returns
    -------
    Scan
        The points, as a table and a plot.

    Raises
    ------
    OptionError
        If the grid or an option is not valid.

    Examples
    --------
    >>> import fkrare as fk
    >>> points = fk.scan("gamblers-ruin", {"top": [5, 10]}, rng=1).points
    >>> [f"{point.result.value:.1e}" for point in points]
    ['8.3e-03', '3.4e-05']
    """
    rule = StoppingRule.of(rel_error, replicates, max_time)
    points = _points(grid)
    make = _maker(question, grid)
    # With a checkpoint and no seed, each point keeps the seed that its file has.
    seed = None if rng is None else seed_of(rng)
    folder = _folder(checkpoint)
    shows = sys.stderr is not None and sys.stderr.isatty() if progress is None else progress
    done: list[ScanPoint] = []
    nearby = None
    for values in points:
        name = ", ".join(f"{key}={value}" for key, value in values.items())
        digest = hashlib.sha256(repr(sorted(values.items())).encode()).hexdigest()[:16]
        if shows:
            print(printable(f"point {len(done) + 1} of {len(points)}: {name}"), file=sys.stderr)
        own = None if seed is None else np.random.SeedSequence([seed, int(digest, 16)])
        file = folder and folder / f"{digest}.json"
        try:
            with warnings.catch_warnings(action="ignore", category=FkrareWarning):
                how = algorithm, backend, rule, own, workers, executor, file, progress
                result, _ = run(_made(make, values), *how, nearby=nearby)
            nearby = fields_of(result)["learned"] or nearby
            done.append(point_of(values, result))
        except (ProblemError, SimulationError) as failure:
            done.append(ScanPoint(values=values, failure=str(failure)))
        except KeyboardInterrupt as interrupt:
            rest = (ScanPoint(values=each, failure=UNFINISHED) for each in points[len(done) :])
            leaving(interrupt, Scan((*done, *rest)) if done else None)
            raise
        last = done[-1]
        for text in last.result.warnings if last.result else [last.failure]:
            warnings.warn(f"At {name}: {text}", FkrareWarning, stacklevel=2)
    return Scan(tuple(done))


def _points(grid: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    if not isinstance(grid, Mapping) or not grid:
        raise OptionError(f'The grid is a dict of lists, such as {{"rate": [1, 2]}}, not {grid!r}.')
    axes = []
    for name, given in grid.items():
        if name in MEASURES:
            raise OptionError(f"{name!r} is a column of the scan's table. Rename the parameter.")
        is_list = (
            isinstance(given, Iterable)
            and not isinstance(given, str)
            and getattr(given, "ndim", 1) == 1
        )
        listed = list(itertools.islice(given, _MOST_POINTS + 1)) if is_list else []
        values = [each.item() if isinstance(each, np.generic) else each for each in listed]
        if not values or not all(isinstance(x, int | float | str) and x == x for x in values):
            raise OptionError(f"The grid needs a list of numbers for {name!r}, not {given!r}.")
        axes.append(list(dict.fromkeys(values)))
    if np.prod([len(each) for each in axes], dtype=float) > _MOST_POINTS:
        raise OptionError(f"A grid may have {_MOST_POINTS:,} points at most. Give fewer values.")
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]


def _maker(question: Problem | Asked | str | Maker, names: Iterable[str]) -> Maker:
    if isinstance(question, str):
        lookup.require_options(question, names)
        return lambda **options: lookup.model(question, **options)
    if isinstance(question, Problem | Asked):
        for name in names:
            require_parameter(question, name)
        return lambda **values: with_parameters(question, values)
    if not callable(question):
        raise OptionError(f"A scan is of a question, a model's name or a function: {question!r}.")
    return question


def _made(make: Maker, values: Mapping[str, Any]) -> Problem | Asked:
    """A value that the model refuses is a fault of that point alone."""
    try:
        return make(**values)
    except OptionError as error:
        raise ProblemError(str(error)) from None


def _folder(checkpoint: FilePath | None) -> Path | None:
    if checkpoint is None:
        return None
    try:
        Path(checkpoint).mkdir(exist_ok=True)
    except OSError as error:
        raise StorageError(
            f"A scan's checkpoint is a folder, and {checkpoint} cannot be one: {error.strerror}."
        ) from error
    return Path(checkpoint)
