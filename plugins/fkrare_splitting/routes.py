"""The check that an importance function hides no route to the target."""

import contextlib

import numpy as np

import fkrare as fk
from fkrare_learning import hidden_routes
from fkrare_splitting.leaps import has_one_route_but_for_leaps, leaps, may_leap
from fkrare_splitting.pilot import DEFAULT_SURVIVAL, choose_levels


def may_hide_routes(kernel: fk.Kernel) -> bool:
    """Whether the check could find anything, at a cost that is worth it."""
    problem = kernel.problem
    one_way = has_one_route_but_for_leaps(problem) and not may_leap(problem)
    # A subsolution bounds the variance from every route, and scales vouch for the importance.
    if one_way or problem.subsolution or problem.scales:
        return False
    return kernel.execution != "uncompiled" and not isinstance(problem.importance, fk.Twist)


def route_warnings(kernel: fk.Kernel, rng: np.random.Generator) -> tuple[str, ...]:
    """It is the importance that is checked, so the levels are a pilot's, whatever the run's are."""
    if may_hide_routes(kernel):
        # Twisted paths go where the run never would, and the model need not make sense there.
        with contextlib.suppress(fk.FkrareError):
            plan = choose_levels(kernel, DEFAULT_SURVIVAL, rng)
            if not has_one_route_but_for_leaps(kernel.problem) or leaps(kernel, plan, rng):
                return hidden_routes(kernel, plan.levels, plan.survival, rng)
    return ()
