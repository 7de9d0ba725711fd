"""Which equations each kind of question makes."""

import math
from typing import Any

import numpy as np

import fkrare as fk
from fkrare_solve.budget import Budget, Unsolved
from fkrare_solve.events import Event, Ever, Wanted
from fkrare_solve.growth import closed_in
from fkrare_solve.horizons import Changing, Steadily
from fkrare_solve.long_run import Fraction, MeanTime
from fkrare_solve.quantile import solved_level
from fkrare_solve.timetable import is_timed

_IMPOSSIBLE = "The probability is exactly 0: no path can do what is asked."


def solved(
    question: object, budget: Budget, rng: np.random.Generator, hits: int, paths: int
) -> dict[str, Any]:
    """The fields of `fk.Solution`, but for the algorithm."""
    kernel = budget.kernel
    wanted = Wanted(hits, paths, rng)
    asked = question.problem if isinstance(question, fk.Quantile) else question

    def event_of(problem: fk.Problem) -> Event:
        own = kernel if problem is kernel.problem else kernel.asking(problem)
        if problem.horizon is not None:
            return (Changing if is_timed(problem) else Steadily)(own, budget)
        if is_timed(problem):
            raise Unsolved("it changes with time, and has no horizon")
        return Ever(
            own, budget, may_not_end=isinstance(asked, fk.Problem) and asked.horizon == math.inf
        )

    equations: Event | Fraction | MeanTime
    found: dict[str, Any] = {}
    if isinstance(question, fk.Quantile):
        return solved_level(question, kernel.problem, event_of, wanted)
    if isinstance(question, fk.Problem):
        equations = event_of(kernel.problem)
    elif isinstance(question, fk.SteadyState | fk.FirstPassage):
        equations = (Fraction if isinstance(question, fk.SteadyState) else MeanTime)(kernel, budget)
        found["name"] = equations.name
    else:
        raise Unsolved(f"it does not know what a {type(question).__name__} asks")
    found["brackets"], found["is_proved"] = closed_in(equations)
    log_value = fk.Solution.middle(*found["brackets"][-1, 1:])[0]
    return found | (
        equations.details(log_value, wanted) if log_value > -math.inf else {"notes": (_IMPOSSIBLE,)}
    )
