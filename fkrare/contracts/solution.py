"""What an algorithm gives if it solves a question, in place of replicates."""

import math
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from fkrare.problems.problem import Problem
from fkrare.twisting.twist import Twist
from fkrare.typing import Floats

_POINTS = 20
"""The number of times in a result's `timing`. A run keeps sums of products for every pair."""


def even_times(problem: Problem) -> Floats:
    """The times of a result's `timing`, which are equally spaced and end at the horizon.

    Parameters
    ----------
    problem : Problem
        A problem with a finite horizon.

    Returns
    -------
    array
        The times. Those of a chain are whole numbers of steps.
    """
    times = np.linspace(0, problem.horizon or 0, _POINTS + 1)[1:]
    return np.unique(np.ceil(times - 1e-9)) if problem.process.discrete_time else times


@attrs.frozen(eq=False, kw_only=True)
class Solution:
    """An answer that lies in a bracket, as `Algorithm.solution` gives it.

    Parameters
    ----------
    algorithm : str
        The name of the algorithm that found it, with its options.
    brackets : array of shape (rounds, 3)
        For each round, the number of states and the logs of the two ends. The last is the answer.
    is_proved : bool
        False if the bracket is only the range in which the value has settled.
    name : str, default "probability"
        What the answer is, as in an `Answer`'s summary.
    log_quantities : mapping, optional
        By name, the logs of other numbers that are as precise.
    levels : array of shape (levels, 2), optional
        Values of the importance, and the log of the probability of getting to each.
    log_timing : array, optional
        The log of the probability by each of the `even_times`.
    curve : array of shape (levels, 3), optional
        For a quantile: levels in the order of rarity, and the logs of the ends of each one's
        probability. `brackets` are then of the probability at the answer.
    hits : tuple of three arrays, optional
        The states, times and log-weights of independent paths as they enter the target.
    paths : sequence of tuples, optional
        For whole paths to the target: their times, states and importance, and a log-weight.
    importance : Twist, optional
        The log of the probability from each state.
    notes : tuple of str, optional
        Sentences for the result's notes.
    """

    algorithm: str
    brackets: Floats
    is_proved: bool
    name: str = "probability"
    log_quantities: Mapping[str, float] = attrs.Factory(dict)
    levels: Floats = attrs.Factory(lambda: np.zeros((0, 2)))
    log_timing: Floats | None = None
    curve: Floats | None = None
    hits: tuple[Floats, Floats, Floats] | None = None
    paths: Sequence[tuple[Floats, Floats, Floats, float]] = ()
    importance: Twist | None = None
    notes: tuple[str, ...] = ()

    @staticmethod
    def middle(log_low: float, log_high: float) -> tuple[float, float]:
        """The middle of a bracket, and how far its ends are from there.

        Parameters
        ----------
        log_low, log_high : float
            The logs of the ends.

        Returns
        -------
        log_value : float
            The log of the middle.
        rel_error : float
            Half the width, over the middle. It is 0 if both ends are.
        """
        if log_high == -math.inf:
            return -math.inf, 0.0
        middle = float(np.logaddexp(log_low, log_high)) - math.log(2)
        return middle, math.tanh((log_high - log_low) / 2)
