"""The default algorithm, which stands for another.

A *cost* is in the nominal nanoseconds of `Kernel.effort`, so a choice never rests on a clock.
"""

import contextlib
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare_splitting.arrays import Floats
from fkrare_splitting.fixed_effort import FixedEffort
from fkrare_splitting.leaps import has_one_route_but_for_leaps, leaps
from fkrare_splitting.monte_carlo import MonteCarlo
from fkrare_splitting.pilot import choose_levels, share_of_pilot
from fkrare_splitting.restart import DEFAULT_RATIO, Restart
from fkrare_splitting.routes import may_hide_routes

_SAMPLING, _LEARNED = "importance-sampling", "learned"
_NOT_RARE = 0.02
"""Above this probability plain Monte Carlo is used, as splitting has little to gain."""
_PLAIN_PATHS, _PLAIN_COST, _ENOUGH_HITS = 2**14, 5e7, 8
"""The most paths and cost of a trial of plain Monte Carlo, and the hits that make it credible."""
_MOST_RESTART_LEVELS = 60
"""Beyond this, the errors in a pilot's ratios make RESTART's population swell or dwindle."""
_LEAP = 0.01
"""A level that so few paths pass is passed by a leap, which splitting cannot make more likely."""
_QUICK_STAGE = 5e7
"""Nominal nanoseconds after which a pilot's stage is given up, if there is learning instead."""
_TRIAL_COST, _TRIAL_HITS = 1e8, 60
"""A trial of RESTART ends at this cost, or with this many replicates that hit."""
_UNCOMPILED_RATIO = 5.0
"""A stop costs little beside a step in Python, and with closer levels a small pilot is steadier."""
_UNEVEN = (
    "States of equal importance differ much in their prospects. That takes many more steps, and "
    "can leave a short run too low. Give an importance that allows for more of the state."
)
_TRIAL_RETRIALS = 3_000_000
"""A trial's `max_retrials`. It is far below a run's, so that an explosion shows soon."""
_LEARNING_COST = 5e9
"""About the cost that two cores get through in the time that learning takes."""
_UNCOMPILED_LEARNING_COST = 1e11


@attrs.frozen
class Auto(fk.Algorithm):
    """Picks the learned importance, RESTART, fixed effort, importance sampling or Monte Carlo.

    It takes importance sampling if an analysis shows that to be efficient. Next comes an algorithm
    that needs no learning, if it can be trusted and a short trial shows that it would be quick.
    Otherwise it learns an importance function. The result's `algorithm` says which it took.
    """

    def prepare(self, kernel: fk.Kernel) -> None:
        problem = kernel.problem
        on_a_line = problem.has_importance and _is_on_a_line(problem)
        if problem.subsolution or (on_a_line and kernel.execution != "uncompiled"):
            Restart().prepare(kernel)

    def analysis(self, problem: fk.Problem) -> Any:
        with contextlib.suppress(fk.OptionError):
            return fk.algorithm(_SAMPLING).analysis(problem)
        return None

    def resolve(self, kernel: fk.Kernel, rng: np.random.Generator) -> fk.Algorithm:
        problem = kernel.problem
        # Importance sampling is taken only where its own analysis shows that it can be trusted.
        if problem.has_importance and (verdict := self.analysis(problem)) and verdict.passed:
            sampling = fk.algorithm(_SAMPLING)
            if sampling.refusal(problem, kernel.backend) is None:
                return sampling.resolve(kernel, rng)
        if not _can_learn(kernel):
            return _splitting(kernel, rng)[0]
        plain, cost = _first_choice(kernel, rng)
        if plain and cost < _learning_cost(kernel):
            return plain
        try:
            learned = fk.algorithm(_LEARNED).resolve(kernel, rng)
        # Twisted paths go where no others would, and the model need not make sense there.
        except (fk.SimulationError, fk.ProblemError) as failure:
            reason = str(failure).partition(". ")[0].rstrip(".")
            kernel.report(f"Learning failed, so the run does without it. {reason}.", lasting=True)
            return plain or _splitting(kernel, rng)[0]
        return plain if plain and cost < (learned.effort(kernel.rel_error) or 0) else learned

    def run(self, kernel: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        return self.resolve(kernel, rng).run(kernel, replicates, rng)


def _is_on_a_line(problem: fk.Problem) -> bool:
    return problem.has_numeric_state and problem.state_size == 1


def _has_surges(problem: fk.Problem) -> bool:
    """Whether resets or timed rates make a path's importance a poor guide to its chances."""
    process = problem.process
    if not isinstance(process, fk.JumpProcess):
        return False
    return bool(process.resets) or problem.depends_on_time(process.rates)


def _can_learn(kernel: fk.Kernel) -> bool:
    return fk.algorithm(_LEARNED).refusal(kernel.problem, kernel.backend) is None


def _learning_cost(kernel: fk.Kernel) -> float:
    if kernel.execution == "uncompiled":
        return _UNCOMPILED_LEARNING_COST
    # An event that may come at any time takes more rounds, and searches of its own.
    return _LEARNING_COST * (2 if kernel.problem.horizon and not kernel.problem.at_horizon else 1)


def _first_choice(kernel: fk.Kernel, rng: np.random.Generator) -> tuple[fk.Algorithm | None, float]:
    """An algorithm that needs no learning and can be trusted, if any, and its likely cost."""
    problem = kernel.problem
    if kernel.execution == "uncompiled" and not problem.has_importance:
        return MonteCarlo(), 0.0
    if problem.scales:  # they say that the importance is the process's own measure of distance
        with contextlib.suppress(fk.SimulationError):
            return _splitting(kernel, rng)[0], 0.0
    # Where the importance may hide a route, no trial of splitting would show that.
    one_route = has_one_route_but_for_leaps(problem) or not may_hide_routes(kernel)
    on_a_line = _is_on_a_line(problem) and problem.has_importance and one_route
    on_a_line = on_a_line and not _has_surges(problem)
    if kernel.execution != "uncompiled" and not (problem.subsolution or on_a_line):
        hits, paths, cost = _plain_trial(kernel, rng)
        common = hits >= _NOT_RARE * paths / 4
        if hits < _ENOUGH_HITS / (2 if common else 1):
            return None, math.inf
        if common or not problem.has_importance:
            # Monte Carlo needs (1 - p) / (p rel_error^2) paths.
            return MonteCarlo(), cost / hits * (1 - hits / paths) / kernel.rel_error**2
    with contextlib.suppress(fk.SimulationError):
        return _splitting(kernel, rng, quick=kernel.execution != "uncompiled")
    return None, math.inf


def _plain_trial(kernel: fk.Kernel, rng: np.random.Generator) -> tuple[int, int, float]:
    """The hits, paths and cost of plain Monte Carlo, in batches that double.

    An event that so few paths see is too likely to have a route that splitting would miss.
    """
    hits, paths, began = 0, 0, kernel.effort
    while paths < _PLAIN_PATHS and kernel.effort - began < _PLAIN_COST and hits < 4 * _ENOUGH_HITS:
        hits += int(np.isfinite(MonteCarlo().run(kernel, paths or 32, rng).log_estimates).sum())
        paths += paths or 32
    return hits, paths, kernel.effort - began


def _splitting(
    kernel: fk.Kernel, rng: np.random.Generator, *, quick: bool = False
) -> tuple[fk.Algorithm, float]:
    """The best of RESTART, fixed effort and Monte Carlo, and its likely cost.

    If the pilot is to be `quick`, it raises `SimulationError` at the first sign of trouble.
    """
    problem, uncompiled = kernel.problem, kernel.execution == "uncompiled"
    if not problem.has_importance:
        return MonteCarlo(), math.inf
    if problem.subsolution is not None:
        designed = Restart().resolve(kernel, rng)
        if designed.levels and (cost := _trial(designed, kernel, rng)) is not None:
            return designed, cost
    ratio = _UNCOMPILED_RATIO if uncompiled else DEFAULT_RATIO
    if quick:
        plan = choose_levels(
            kernel, 1 / ratio, rng, most_levels=_MOST_RESTART_LEVELS, stage_cost=_QUICK_STAGE
        )
    else:
        with ThreadPoolExecutor(1) as meanwhile:  # or the workers would wait while numba loads
            if uncompiled:
                meanwhile.submit(Restart().prepare, kernel.fork())
            plan = choose_levels(kernel, 1 / ratio, rng)
    # Each stage adds about 1 / (survival * particles) to the squared relative error.
    odds = sum(1 / max(each, 1e-9) for each in plan.survival)
    cost = plan.particle_cost * odds / kernel.rel_error**2
    if (chance := math.prod(plan.survival)) > _NOT_RARE or not plan.levels:
        return MonteCarlo(), cost if 0 < chance <= _NOT_RARE else 0.0
    if min(plan.survival) < _LEAP:
        return FixedEffort().following(plan, kernel), math.inf
    restart = Restart().following(plan)
    on_trust = quick and may_hide_routes(kernel) and has_one_route_but_for_leaps(problem)
    if on_trust and leaps(kernel, plan, rng):
        return restart, math.inf
    # An early start at a high level says little about the horizon, but is split all the same.
    suits = len(plan.levels) <= _MOST_RESTART_LEVELS
    suits = suits and not (problem.at_horizon and callable(problem.start))
    # RESTART kills the paths that would find a hidden route, and shows no sign of that. But it
    # takes a tenth of the steps, so a slow model has it if the pilot saw nothing hidden.
    if suits and uncompiled and not plan.uneven:
        return restart, cost
    if suits and _is_on_a_line(problem):
        if (trial := _trial(restart, kernel, rng)) is not None:
            return restart, trial
        cost = math.inf  # the levels did not behave as the pilot said, so nor will its cost
    if uncompiled and plan.uneven:
        kernel.report(_UNEVEN, lasting=True)
    return FixedEffort().following(plan, kernel), cost


def _trial(restart: Restart, kernel: fk.Kernel, rng: np.random.Generator) -> float | None:
    """RESTART's likely cost, from a short run, or None if its population explodes or dies out."""
    trial = attrs.evolve(restart, max_retrials=_TRIAL_RETRIALS)
    began, roots, logs, cost = kernel.effort, 8, np.zeros(0), math.inf
    budget = began + _TRIAL_COST * share_of_pilot(kernel)
    try:
        # A few hits will do where learning could not compete anyway.
        while kernel.effort < budget and len(logs) < (
            _TRIAL_HITS if cost > _LEARNING_COST / 10 else 3
        ):
            found = trial.run(kernel, roots, rng).log_estimates
            logs, roots = np.append(logs, found[np.isfinite(found)]), min(2 * roots, 2**16)
            cost = (kernel.effort - began) * _squared_error(logs) / kernel.rel_error**2
    except fk.ExplosionError:
        return None
    # With fewer roots than that, the budget went on long paths.
    return None if len(logs) < 3 and roots >= 2**13 else cost


def _squared_error(logs: Floats) -> float:
    """The squared relative error of the mean, from the logs of the few nonzero replicates.

    It is sum(x^2) / sum(x)^2, but at least the 2 / n of n exponentials, as a few values may agree
    by luck.
    """
    sizes = np.exp(logs - logs.max(initial=-math.inf))
    return float(max(2 / len(logs), sizes @ sizes / sizes.sum() ** 2)) if len(logs) else 2.0
