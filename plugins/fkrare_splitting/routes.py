"""The check that an importance function hides no route to the target."""

import contextlib

import numpy as np

import fkrare as fk
from fkrare_learning import hidden_routes
from fkrare_splitting.pilot import DEFAULT_SURVIVAL, choose_levels


def has_one_route(problem: fk.Problem) -> bool:
    """Whether the problem's importance can hide no route to the target.

    A subsolution bounds the variance from every route, and `scales` vouch for the importance. A
    process on a line has one route to a target at one end, if it can skip no state on the way.

    Parameters
    ----------
    problem : Problem
        The problem that is to be split.

    Returns
    -------
    bool
        True only if that is certain.
    """
    reach, process = problem.reach, problem.process
    if problem.subsolution or problem.scales:
        return True
    if (
        not isinstance(reach, fk.Above | fk.Below)
        or reach.score
        or problem.importance
        or callable(problem.start)
    ):
        return False
    if isinstance(process, fk.JumpProcess):
        rises, timed = (
            np.ravel(reach.importance(process.jumps)),
            problem.depends_on_time(process.rates),
        )
        return not (process.resets or timed) and len(np.unique(rises[rises > 0])) < 2
    return not (process.discrete_time or isinstance(process, fk.JumpDiffusion))


def route_warnings(kernel: fk.Kernel, rng: np.random.Generator) -> tuple[str, ...]:
    """It is the importance that is checked, so the levels are a pilot's, whatever the run's are."""
    if not has_one_route(kernel.problem):
        with contextlib.suppress(fk.SimulationError):  # with no way up the levels, the run warns
            plan = choose_levels(kernel, DEFAULT_SURVIVAL, rng)
            return hidden_routes(kernel, plan.levels, plan.survival, rng)
    return ()
