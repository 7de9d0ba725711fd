"""When a search that only the score leads can miss no route."""

import numpy as np

import fkrare as fk

UNCHECKED = (
    "The search for other ways to `reach` did not get through, so nothing has checked that the "
    "estimate takes in every way. It may be too low. If the run had a max_time, allow more."
)
"""The warning of an algorithm that wanted a thorough search, and did not get one."""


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
    reach, dynamics = problem.reach, problem.dynamics
    if problem.subsolution or problem.scales:
        return True
    plain = isinstance(reach, fk.Above | fk.Below) and not (reach.score or problem.importance)
    if not (plain and isinstance(reach, fk.Region)) or callable(problem.start):
        return False
    if term := dynamics.jumps:
        rises = np.ravel(reach.importance(term.jumps))
        timed = dynamics.resets or problem.depends_on_time(term.rates)
        return not timed and len(np.unique(rises[rises > 0])) < 2
    return dynamics.diffusion is not None and dynamics.shocks is None
