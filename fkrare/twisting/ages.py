"""A few numbers that say what matters in the timers' ages. All are 0 if every copy is new."""

import math

import numpy as np

from fkrare.problems.derived import age_columns
from fkrare.problems.lifetimes import Hazard
from fkrare.problems.problem import Problem
from fkrare.stepping.timers.copies import slots
from fkrare.typing import Array

_SOFTENING = 0.01
"""The share of a longest duration that is added to what is left of it, to keep the log finite."""


def age_summaries(problem: Problem, ages: Array | None = None) -> Array:
    """Sum up the ages of each particle's timers, whatever the number and order of their copies.

    For each timer they are the oldest age, in units of the median duration, and a logarithm of
    that, or of what it has left if its law has an end. If several copies can run, two sums
    over them follow.

    Parameters
    ----------
    problem : Problem
        The problem.
    ages : array of shape (n, ages), optional
        As `Particles.ages` gives them. They may be traced. By default they are those of a start.

    Returns
    -------
    array of shape (n, summaries)
        It has no columns if the problem has no timers.
    """
    ages = np.zeros((1, age_columns(problem))) if ages is None else ages
    columns = []
    for timer, place in slots(problem) if age_columns(problem) else ():
        law = timer.after
        if not law.mean:
            continue
        shares = ages[:, place] / (law.median if isinstance(law, Hazard) else law.mean)
        oldest = shares[:, 0]
        last = law.high if isinstance(law, Hazard) else law.mean
        left = 1 - ages[:, place.start] / (last * (1 + _SOFTENING))
        ending = (
            np.log(1 + oldest) if last == math.inf else -np.log(np.maximum(left, _SOFTENING / 2))
        )
        columns += [oldest, ending]
        if shares.shape[1] > 1:
            columns += [np.sum(np.log(1 + shares), axis=1), np.sum(shares / (1 + shares), axis=1)]
    return np.stack(columns, axis=1) if columns else np.zeros((len(ages), 0))
