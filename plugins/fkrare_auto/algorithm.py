"""The choice of an algorithm.

A *cost* is in the nominal nanoseconds of `Kernel.effort`, so a choice never rests on a clock. Each
candidate is tried only if trying it costs less than the best so far is predicted to.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare_cooling import Cooling, Descent, descend, has_one_route, searcher, step_of
from fkrare_learning import CrossEntropy, Learned
from fkrare_solve import Solve
from fkrare_splitting import best_splitting

Candidate = tuple[fk.Algorithm, float]
"""A resolved algorithm, and its predicted cost."""
_SAMPLING, _PLAIN = "importance-sampling", "monte-carlo"
_PLAIN_PATHS, _PLAIN_COST, _ENOUGH_HITS = 2**14, 1e7, 8
"""The most paths and cost of a trial of plain Monte Carlo, and the hits that make it credible."""
_LEARNING_COST, _UNCOMPILED_LEARNING_COST = 1e9, 1e11
"""About what the searches and the rounds of learning cost."""
_CARRYING_COST = 3e8
"""About what it costs to search, and to audit what was learned for a like problem."""
_TRYING_COST, _SIMULATION_COST, _REPLICATE_COST = 2e8, 3e9, 1e5
"""What a try at solving may always cost; and about what a simulation costs before its replicates,
and for a relative variance of 1."""
_POOR, _HOPELESS = 1e10, 1e13
"""A learned twist that costs more than the first is held against splitting on the score. The second
is for a search that `lags`, whose paths are too far off their law to vouch for a score."""


@attrs.frozen
class Auto(fk.Algorithm):
    """Picks the quickest algorithm that can be trusted, from short trials of each.

    It solves the question outright if its states are few enough. If not, it takes importance
    sampling if an analysis shows that to be efficient, and plain Monte Carlo or splitting if one of
    them would be done before learning would. Otherwise it searches for the paths to the event, and
    learns from them or goes on cooling. The result's `algorithm` says which.

    Parameters
    ----------
    solve : bool, optional
        Give false to simulate even what could be solved.
    """

    solve: bool | None = attrs.field(
        default=None, metadata={"help": "false to simulate even what could be solved"}
    )

    def solution(
        self, question: object, kernel: fk.Pilot, rng: np.random.Generator, hits: int, paths: int
    ) -> fk.Solution | None:
        if self.solve is False or (isinstance(question, fk.Problem) and kernel.is_decided):
            return None
        # This is about what a simulation would take, which the try must not add much to.
        simulation = _SIMULATION_COST + _REPLICATE_COST / kernel.rel_error**2
        trying = max(_TRYING_COST, simulation / 20)
        return Solve().attempt(trying, simulation, question, kernel, rng, hits, paths)

    def analysis(self, problem: fk.Problem) -> Any:
        with contextlib.suppress(fk.OptionError):
            return fk.algorithm(_SAMPLING).analysis(problem)
        return None

    def resolve(self, kernel: fk.Pilot, rng: np.random.Generator) -> fk.Algorithm:
        problem = kernel.problem
        if problem.has_importance and (verdict := self.analysis(problem)) and verdict.passed:
            sampling = fk.algorithm(_SAMPLING)
            if sampling.refusal(problem, kernel.backend) is None:
                return sampling.resolve(kernel, rng)
        if kernel.is_decided:
            return fk.algorithm(_PLAIN)
        slow = kernel.execution == "uncompiled"
        best = None
        least = math.inf
        try:
            for algorithm, cost in _candidates(kernel, rng):
                if best is None or cost < least:
                    best, least = algorithm, cost
                if least < (_UNCOMPILED_LEARNING_COST if slow else _LEARNING_COST):
                    break
        except fk.SimulationError as failure:
            reason = str(failure).partition(". ")[0].rstrip(".")
            kernel.report(f"The run does without the learning. {reason}.", lasting=True)
            if best is None and isinstance(failure, fk.TimeLimitError):
                with contextlib.suppress(fk.SimulationError):
                    return best_splitting(kernel, rng)[0]
                raise  # splitting's advice would be to learn, for which there was no time
        return best or best_splitting(kernel, rng)[0]

    def run(self, kernel: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        return self.resolve(fk.Pilot.of(kernel), rng).run(kernel, replicates, rng)


def _candidates(kernel: fk.Pilot, rng: np.random.Generator) -> Iterator[Candidate]:
    """Those that can be trusted, from the quickest to try."""
    problem = kernel.problem
    slow = kernel.execution == "uncompiled"
    certain = problem.has_importance and has_one_route(problem)
    learns = Learned().refusal(problem, kernel.backend) is None
    search = functools.cache(lambda: descend(searcher(kernel), rng))
    plain = [] if slow and certain else list(_plain(kernel, rng))
    if kernel.nearby and learns and not slow and all(cost > _CARRYING_COST for _, cost in plain):
        carried = Learned().carrying(kernel, search(), rng)
        if carried and (cost := carried.effort(kernel.rel_error)) < _LEARNING_COST:
            yield carried, cost
    yield from plain
    rival = math.inf
    is_split = False
    if certain:
        budget = math.inf if slow or problem.scales else 2 * _LEARNING_COST
        for splitting, rival in _splitting(kernel, None, budget, rng):
            is_split = True
            yield splitting, 0.0 if problem.scales else rival
    descent = search()
    if problem.process.discrete_time and problem.horizon == 1:
        is_split = True  # one step has no levels on its way, and no state to learn the value of
        yield from _fitted(kernel, descent, rng)
    # Learning takes too many steps to be the first resort where each is slow.
    if slow and not (descent.lags or certain or is_split):
        is_split = True
        for splitting, rival in _splitting(kernel, descent, math.inf, rng):
            yield splitting, rival
    if Cooling().refusal(problem, kernel.backend) is None and not descent.lags:
        cooling = Cooling().following(descent, kernel.rel_error)
        finer = step_of(searcher(kernel)) / step_of(kernel)
        yield cooling, finer * cooling.effort(kernel.rel_error)
    if learns:
        learned = Learned().following(kernel, descent, rng, rival)
        yield learned, (cost := learned.effort(kernel.rel_error))
        if cost > (_HOPELESS if descent.lags and not certain else _POOR) and not is_split:
            yield from _splitting(
                kernel, None if certain else descent, math.inf if slow else cost, rng
            )


def _fitted(kernel: fk.Pilot, descent: Descent, rng: np.random.Generator) -> Iterator[Candidate]:
    """Importance sampling of the whole tape, if a search that is in good order bears it out."""
    if descent.lags or CrossEntropy().refusal(kernel.problem, kernel.backend):
        return
    fitted = CrossEntropy().following(kernel, descent, rng)
    if fitted and not fitted.doubts(kernel, rng):
        yield fitted, fitted.effort(kernel.rel_error)


def _splitting(
    kernel: fk.Pilot, descent: Descent | None, budget: float, rng: np.random.Generator
) -> Iterator[Candidate]:
    """Splitting on the score, at an infinite cost if the search's paths show a hidden route."""
    with contextlib.suppress(fk.SimulationError):
        yield best_splitting(kernel, rng, descent, budget=budget)


def _plain(kernel: fk.Pilot, rng: np.random.Generator) -> Iterator[Candidate]:
    """Plain Monte Carlo, if batches that double soon see the event."""
    plain = fk.algorithm(_PLAIN)
    hits = 0
    paths = 0
    began = kernel.effort
    while paths < _PLAIN_PATHS and kernel.effort - began < _PLAIN_COST and hits < 4 * _ENOUGH_HITS:
        hits += int(np.isfinite(plain.run(kernel, paths or 32, rng).log_estimates).sum())
        paths += paths or 32
    if hits >= _ENOUGH_HITS:
        yield plain, (kernel.effort - began) / hits * (1 - hits / paths) / kernel.rel_error**2
