"""The choice among RESTART, fixed effort and Monte Carlo, on a problem's own importance.

A *cost* is in the nominal nanoseconds of `Kernel.effort`, so a choice never rests on a clock.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np

import fkrare as fk
from fkrare.typing import Floats
from fkrare_cooling import Descent
from fkrare_learning import audit_levels
from fkrare_splitting.fixed_effort import FixedEffort
from fkrare_splitting.levelled import Levelled
from fkrare_splitting.monte_carlo import MonteCarlo
from fkrare_splitting.pilot import LevelDesign, choose_levels, share_of_pilot
from fkrare_splitting.restart import DEFAULT_RATIO, Restart

_NOT_RARE = 0.02
"""Above this probability plain Monte Carlo is used, as splitting has little to gain."""
_MOST_RESTART_LEVELS = 60
"""Beyond this, the errors in a pilot's ratios make RESTART's population swell or dwindle."""
_LEAP = 0.01
"""A level that so few paths pass is passed by a leap, which splitting cannot make more likely."""
_TRIAL_COST, _TRIAL_HITS = 1e8, 60
"""A trial of RESTART ends at this cost, or with this many replicates that hit."""
_UNCOMPILED_RATIO = 5.0
"""A stop costs little beside a step in Python, and with closer levels a small pilot is steadier."""
_UNEVEN = (
    "The event is far likelier from some states than from others of equal importance. That takes "
    "many more steps, and can leave a short run too low. Give an `importance` that allows for more "
    "of the state."
)
_TRIAL_RETRIALS = 3_000_000
"""A trial's `max_retrials`. It is far below a run's, so that an explosion shows soon."""
_DEAR = 5e8
"""Below this cost a few hits will do for a trial, since no other algorithm could compete."""


def best_splitting(
    kernel: fk.Pilot,
    rng: np.random.Generator,
    descent: Descent | None = None,
    *,
    budget: float = math.inf,
) -> tuple[fk.Algorithm, float]:
    """Choose the best of RESTART, fixed effort and Monte Carlo, from a pilot.

    Parameters
    ----------
    kernel : Kernel
        The pilot's kernel.
    rng : numpy.random.Generator
        The source of all the randomness.
    descent : Descent, optional
        Paths from a search, which judge the cost. It is infinite if they show a hidden route.
    budget : float, optional
        If given, it raises `SimulationError` after this effort, or at the first sign of trouble.

    Returns
    -------
    algorithm : Algorithm
        It is resolved. Its `doubts` say whether the importance hides a route.
    cost : float
        The `Kernel.effort` that the kernel's `rel_error` is likely to take.
    """
    problem = kernel.problem
    uncompiled = kernel.execution == "uncompiled"
    if not problem.has_importance:
        return MonteCarlo(), math.inf
    if problem.subsolution is not None:
        designed = Restart().resolve(kernel, rng)
        if designed.levels and (cost := _trial(designed, kernel, rng)) is not None:
            return designed, cost
    ratio = _UNCOMPILED_RATIO if uncompiled else DEFAULT_RATIO
    if budget < math.inf:
        plan = choose_levels(
            kernel, 1 / ratio, rng, most_levels=_MOST_RESTART_LEVELS, budget=budget
        )
    else:
        with ThreadPoolExecutor(1) as meanwhile:  # or the workers would wait while numba loads
            if uncompiled:
                meanwhile.submit(Restart().prepare, kernel.fork())
            plan = choose_levels(kernel, 1 / ratio, rng)
    algorithm, cost = _best_on(plan, kernel, rng)
    if descent is None or not isinstance(algorithm, Levelled) or cost == math.inf:
        return algorithm, cost
    warnings, excess = audit_levels(kernel, plan.levels, plan.survival, rng, descent)
    return algorithm if warnings else algorithm.checked(), cost * excess


def _best_on(
    plan: LevelDesign, kernel: fk.Pilot, rng: np.random.Generator
) -> tuple[fk.Algorithm, float]:
    problem = kernel.problem
    uncompiled = kernel.execution == "uncompiled"
    # Each stage adds about 1 / (survival * particles) to the squared relative error.
    odds = sum(1 / max(each, 1e-9) for each in plan.survival)
    cost = plan.particle_cost * odds / kernel.rel_error**2
    if (chance := math.prod(plan.survival)) > _NOT_RARE or not plan.levels:
        return MonteCarlo(), cost if 0 < chance <= _NOT_RARE else 0.0
    if min(plan.survival) < _LEAP:
        return FixedEffort().following(plan, kernel), math.inf
    restart = Restart().following(plan)
    # An early start at a high level says little about the horizon, but is split all the same.
    suits = len(plan.levels) <= _MOST_RESTART_LEVELS
    suits = suits and not (problem.at_horizon and callable(problem.start))
    # RESTART kills the paths that would find a hidden route, and shows no sign of that. But it
    # takes a tenth of the steps, so a slow model has it if the pilot saw nothing hidden.
    if suits and uncompiled and not plan.uneven:
        return restart, cost
    if suits and problem.has_numeric_state and problem.state_size == 1:
        if (trial := _trial(restart, kernel, rng)) is not None:
            return restart, trial
        cost = math.inf  # the levels did not behave as the pilot said, so nor will its cost
    if uncompiled and plan.uneven:
        kernel.report(_UNEVEN, lasting=True)
    return FixedEffort().following(plan, kernel), cost


def _trial(restart: Restart, kernel: fk.Pilot, rng: np.random.Generator) -> float | None:
    """RESTART's likely cost, from a short run, or None if its population explodes or dies out."""
    trial = attrs.evolve(restart, max_retrials=_TRIAL_RETRIALS)
    began = kernel.effort
    roots = 8
    logs = np.zeros(0)
    cost = math.inf
    budget = began + _TRIAL_COST * share_of_pilot(kernel)
    try:
        while kernel.effort < budget and len(logs) < (_TRIAL_HITS if cost > _DEAR else 3):
            found = trial.run(kernel, roots, rng).log_estimates
            logs = np.append(logs, found[np.isfinite(found)])
            roots = min(2 * roots, 2**16)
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
