"""How large: the level that is passed with a given probability."""

import math
import numbers
from collections.abc import Mapping
from typing import cast

import attrs
import numpy as np

from fkrare.contracts.algorithm import Algorithm
from fkrare.contracts.question import Asked
from fkrare.errors import ProblemError
from fkrare.kernels.forks import for_problem
from fkrare.kernels.meter import charged
from fkrare.kernels.pilot import Pilot
from fkrare.problems.derived import derived
from fkrare.problems.problem import Problem
from fkrare.problems.regions import Above, Below
from fkrare.questions.parts import Part, Trial
from fkrare.typing import Floats, Numeric

_PATHS, _TRIES, _EFFORT = 400, 30, 3e8
"""The survey's plain paths in one try, its most tries, and its budget in nominal nanoseconds."""
_FIRST_CHANCE = 0.03
"""The search begins at a height that plain paths pass about this often: a dozen of 400 do."""
_SEEN, _SEEN_EFFORT = 30, 1e9
"""Replicates with hits, in which to see the lowest score that paths enter the target with."""


@attrs.frozen(eq=False)
class Quantile(Asked):
    """The least level of a problem's `reach` at which its probability is at most a given one.

    Pass it to `fk.estimate`. For a `Below` target the answer is the greatest such level. If the
    score has only some values, as a queue's length has, the answer is one of them. `rel_error` is
    meant for the probability at the level, and the answer has the `curve` of the probability
    against the level.

    Parameters
    ----------
    problem : Problem
        Its `reach` is an `Above` or a `Below`, whose own level is only a first guess.
    probability : float
        The probability that is allowed, between 0 and 1.

    Examples
    --------
    The buffer that overflows in at most one busy period in 10,000. The chance for the size `n` is
    `1 / (2**n - 1)`.

    >>> import fkrare as fk
    >>> queue = fk.JumpProcess([1, -1], lambda x: [1.0, 2.0 * (x > 0)])
    >>> overflow = fk.Problem(queue, start=1, reach=fk.Above(10), before=fk.Below(0))
    >>> fk.estimate(fk.Quantile(overflow, 1e-4), rng=1).value
    14.0
    """

    problem: Problem
    probability: float

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise ProblemError(f"A Quantile is of an fk.Problem, not of {self.problem!r}.")
        if not isinstance(self.problem.reach, Above | Below):
            raise ProblemError(
                "A Quantile moves the level of `reach`, which must be an fk.Above or an fk.Below. "
                "For both sides, take the absolute value in its score."
            )
        if not (isinstance(self.probability, numbers.Real) and 0 < self.probability < 1):
            raise ProblemError(f"probability must be between 0 and 1, not {self.probability!r}.")


def sign_of(problem: Problem) -> float:
    """A level times this is a *height*, which grows with the rarity."""
    return -1.0 if isinstance(problem.reach, Below) else 1.0


def _reach_of(problem: Problem) -> Above | Below:
    return cast(Above | Below, problem.reach)  # a Quantile accepts no other


def at_height(problem: Problem, height: float) -> Problem:
    reach = _reach_of(problem)
    moved = attrs.evolve(problem, reach=attrs.evolve(reach, level=sign_of(problem) * height))
    object.__setattr__(moved, "name", problem.name)
    return moved


def survey(question: Quantile, kernel: Pilot, rng: np.random.Generator) -> Mapping[str, Floats]:
    """From plain paths: a height that is usual, one to begin at, and some that are attained."""
    problem = kernel.problem
    reach = _reach_of(problem)
    guess = height = sign_of(problem) * reach.level
    chance = max(question.probability, _FIRST_CHANCE)
    budget = kernel.effort + _EFFORT
    for _ in range(_TRIES):
        # At a horizon, every path enters a target that is low enough, with its last score.
        level = sign_of(problem) * (-1e300 if problem.at_horizon else height)
        plain = derived(problem, reach=attrs.evolve(reach, level=level), importance=None)
        paths = for_problem(kernel, plain)
        starts = paths.start(_PATHS // (8 if kernel.execution == "uncompiled" else 1), rng)
        ends = paths.advance(starts, math.inf, rng)
        peaks = ends.importance if problem.at_horizon else ends.peaks
        if problem.at_horizon or ends.reached.mean() <= chance or kernel.effort > budget:
            break
        # Too many paths were stopped by the target to show the tail, so it is moved three times as
        # far from the start.
        lowest = starts.peaks[starts.peaks > -math.inf].min()
        height = max(
            lowest + 3 * (height - lowest), lowest + (abs(lowest) or 1.0) * (height <= lowest)
        )
    if not len(peaks := peaks[peaks > -math.inf]):
        peaks = np.array([guess - (abs(guess) or 1.0)])
    shares = min(0.3, (1 - question.probability) / 3), 1 - chance
    usual, first = np.quantile(peaks, shares, method="lower")
    first = next(x for x in (first, peaks.max(), guess, usual + (abs(usual) or 1.0)) if x > usual)
    # A peak that two paths share is an atom of the law, and so a point of a lattice.
    values, counts = np.unique(peaks, return_counts=True)
    return {
        "heights": np.array([usual, first]),
        "atoms": values[counts > 1] if problem.process.piecewise_constant else values[:0],
    }


@attrs.frozen(eq=False)
class AtHeight(Part):
    """Its trial is the lowest height of its hits, if that is one which many of them share."""

    def try_out(self, algorithm: Algorithm, kernel: Pilot, rng: np.random.Generator) -> Trial:
        problem, began = kernel.problem, kernel.effort
        if not problem.process.piecewise_constant:
            return ()
        reach = _reach_of(problem)
        heights = list[Numeric]()
        seen = 0
        launched = 0
        while seen < _SEEN and charged(kernel.effort - began, launched) < _SEEN_EFFORT:
            count = min(launched + 1, 2**16)
            if (hits := algorithm.run(kernel, count, rng).hits) is None:
                return ()
            some = hits.particles[rng.permutation(len(hits))[: 10 * _SEEN]]
            pairs = zip(some.states, some.times, strict=True)
            heights += [reach.importance(problem.evaluate(reach.score, *x).item()) for x in pairs]
            seen = seen + len(set(hits.replicate))
            launched = launched + count
        # Sums of decimals differ in their last digits.
        rounded = sorted(float(f"{each:.13g}") for each in heights)
        return (rounded[0],) if len(rounded) > 1 and rounded[0] == rounded[1] else ()
