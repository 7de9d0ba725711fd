"""The default algorithm, which stands for another."""

import contextlib
import math
from typing import Any

import attrs
import numpy as np

import fkrare as fk
from fkrare_splitting.fixed_effort import FixedEffort
from fkrare_splitting.monte_carlo import MonteCarlo
from fkrare_splitting.pilot import choose_levels
from fkrare_splitting.restart import DEFAULT_RATIO, Restart

_SAMPLING = "importance-sampling"
_NOT_RARE = 0.02
_MOST_RESTART_LEVELS = 60
"""Beyond this, the errors in a pilot's ratios make RESTART's population swell or dwindle."""
_TRIAL_EFFORT = 1e8
_TRIAL_RETRIALS = 3_000_000


@attrs.frozen
class Auto(fk.Algorithm):
    """Picks importance sampling, RESTART, fixed effort or Monte Carlo, and its settings."""

    def prepare(self, kernel: fk.Kernel) -> None:
        problem = kernel.problem
        if problem.subsolution or (problem.has_importance and _is_on_a_line(problem)):
            Restart().prepare(kernel)

    def analysis(self, problem: fk.Problem) -> Any:
        with contextlib.suppress(fk.OptionError):
            return fk.algorithm(_SAMPLING).analysis(problem)
        return None

    def resolve(self, kernel: fk.Kernel, rng: np.random.Generator) -> fk.Algorithm:
        problem = kernel.problem
        if not problem.has_importance:
            return MonteCarlo()
        # Importance sampling is taken only where its own analysis shows that it can be trusted.
        if (verdict := self.analysis(problem)) and verdict.passed:
            sampling = fk.algorithm(_SAMPLING)
            if sampling.refusal(problem, kernel.backend) is None:
                return sampling.resolve(kernel, rng)
        if problem.subsolution is not None:
            designed = Restart().resolve(kernel, rng)
            if designed.levels and _is_stable(designed, kernel, rng):
                return designed
        plan = choose_levels(kernel, 1 / DEFAULT_RATIO, rng)
        if not plan.levels or math.prod(plan.survival) > _NOT_RARE:
            return MonteCarlo()
        # Beyond a line there may be a route that the importance hides. RESTART kills the paths
        # that would find it and shows no sign of that, where fixed effort's replicates do.
        restart = Restart().following(plan)
        if (
            _is_on_a_line(problem)
            and len(plan.levels) <= _MOST_RESTART_LEVELS
            and _is_stable(restart, kernel, rng)
        ):
            return restart
        return FixedEffort().following(plan)

    def run(self, kernel: fk.Kernel, replicates: int, rng: np.random.Generator) -> fk.Batch:
        return self.resolve(kernel, rng).run(kernel, replicates, rng)


def _is_on_a_line(problem: fk.Problem) -> bool:
    return problem.has_numeric_state and problem.state_size == 1


def _is_stable(restart: Restart, kernel: fk.Kernel, rng: np.random.Generator) -> bool:
    """Whether a short trial finds a population that neither explodes nor always dies out."""
    trial = attrs.evolve(restart, max_retrials=_TRIAL_RETRIALS)
    budget = kernel.effort + _TRIAL_EFFORT
    roots = 8
    try:
        while kernel.effort < budget:
            if np.isfinite(trial.run(kernel, roots, rng).log_estimates).sum() >= 3:
                return True
            roots = min(2 * roots, 2**16)
    except fk.ExplosionError:
        return False
    return roots < 2**13  # the budget went on long paths, which says nothing against it
