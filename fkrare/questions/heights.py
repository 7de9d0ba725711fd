"""A question at other levels. A *height* is a level, signed to grow with the rarity."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TypeVar, cast

import attrs
import numpy as np

from fkrare.contracts.algorithm import Algorithm
from fkrare.contracts.question import problem_of
from fkrare.errors import ProblemError
from fkrare.kernels.forks import for_problem
from fkrare.kernels.kernel import Kernel
from fkrare.kernels.pilot import Pilot
from fkrare.problems.derived import derived
from fkrare.problems.problem import Problem
from fkrare.problems.regions import Above, Below
from fkrare.questions.changes import changed
from fkrare.questions.long_run import SteadyState
from fkrare.questions.parts import Part, Trial, trial_batches
from fkrare.typing import Array, Floats

_PATHS, _TRIES, _EFFORT = 400, 30, 3e8
"""The survey's plain paths in one try, its most tries, and its budget in nominal nanoseconds."""
_FIRST_CHANCE = 0.03
"""The search begins at a height that plain paths pass about this often: a dozen of 400 do."""
_SETTLING_STEPS = 2**12
"""The most steps in one go toward a steady state. It is only for a first guess."""
Levelled = TypeVar("Levelled", bound=Problem | SteadyState)
_SEEN = 30
"""Replicates with hits, in which to see the lowest score that paths enter the target with."""


def sign_of(problem: Problem) -> float:
    return -1.0 if isinstance(problem.reach, Below) else 1.0


def _reach_of(problem: Problem) -> Above | Below:
    return cast(Above | Below, problem.reach)  # a Quantile accepts no other


def at_height(question: Levelled, height: float) -> Levelled:
    """The same question, with its level moved."""
    problem = problem_of(question)
    region = attrs.evolve(_reach_of(problem), level=sign_of(problem) * height)
    field = "reach" if question is problem else "inside"
    return changed(question, **{field: region})


def require_levels(question: object, asker: str) -> None:
    """Refuse a question that has no level to move."""
    if not isinstance(question, Problem | SteadyState):
        raise ProblemError(
            f"A {asker} is of an fk.Problem or an fk.SteadyState, not of {question!r}."
        )
    if not isinstance(problem_of(question).reach, Above | Below):
        role = "reach" if isinstance(question, Problem) else "inside"
        raise ProblemError(
            f"A {asker} moves the level of `{role}`, which must be an fk.Above or an fk.Below. "
            "For both sides, take the absolute value in its score."
        )


def require_probability(probability: object) -> None:
    if not (isinstance(probability, numbers.Real) and 0 < float(probability) < 1):
        raise ProblemError(f"probability must be between 0 and 1, not {probability!r}.")
    # Nearer to 1, a relative error in the probability says almost nothing of the level.
    if (chance := float(probability)) > 0.5:
        raise ProblemError(
            f"probability is that of the tail, and at most 0.5. For a confidence of {chance:.10g}, "
            f"give {1 - chance:.6g}. For the other tail, also swap fk.Above and fk.Below."
        )


def survey(probability: float, kernel: Kernel, rng: np.random.Generator) -> Mapping[str, Floats]:
    """From plain paths: a height that is usual, one to begin at, and some that are attained."""
    problem = kernel.problem
    reach = _reach_of(problem)
    height = sign_of(problem) * reach.level
    chance = max(probability, _FIRST_CHANCE)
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
    return _found(problem, peaks, probability)


def survey_long_run(
    probability: float, kernel: Kernel, rng: np.random.Generator
) -> Mapping[str, Floats]:
    """The same for a steady state, from where plain paths are after a while."""
    problem = kernel.problem
    never = attrs.evolve(_reach_of(problem), level=sign_of(problem) * 1e300)
    paths = for_problem(kernel, derived(problem, reach=never, importance=None))
    particles = paths.start(_PATHS // (8 if kernel.execution == "uncompiled" else 1), rng)
    budget = kernel.effort + _EFFORT / 10
    steps = 1
    while kernel.effort < budget and steps <= _SETTLING_STEPS and particles.running.any():
        particles = paths.step(particles, steps, rng)
        steps *= 2
    return _found(problem, particles.importance, probability)


def _found(problem: Problem, peaks: Floats, probability: float) -> Mapping[str, Floats]:
    guess = sign_of(problem) * _reach_of(problem).level
    if not len(peaks := peaks[peaks > -math.inf]):
        peaks = np.array([guess - (abs(guess) or 1.0)])
    shares = min(0.3, (1 - probability) / 3), 1 - max(probability, _FIRST_CHANCE)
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
        problem = kernel.problem
        if not problem.process.piecewise_constant:
            return ()
        heights = list[float]()
        for batch in trial_batches(algorithm, kernel, _SEEN, rng):
            if (hits := batch.hits) is None:
                return ()
            some = hits.particles[rng.permutation(len(hits))[: 10 * _SEEN]]
            heights += heights_of(problem, some.states, some.times)
        return lowest_atom(heights)


def heights_of(problem: Problem, states: Array, times: Floats) -> list[float]:
    reach = _reach_of(problem)
    scores = (
        problem.evaluate(reach.score, *each).item() for each in zip(states, times, strict=True)
    )
    return [float(reach.importance(each)) for each in scores]


def lowest_atom(heights: Sequence[float]) -> Trial:
    """The lowest height, if two hits share it."""
    # Sums of decimals differ in their last digits.
    rounded = sorted(float(f"{each:.13g}") for each in heights)
    return (rounded[0],) if len(rounded) > 1 and rounded[0] == rounded[1] else ()
