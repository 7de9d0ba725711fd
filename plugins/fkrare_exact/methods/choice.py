"""Which method simulates a problem."""

import contextlib

import fkrare as fk
from fkrare_exact.gradient_diffusion import gradient_diffusion_of
from fkrare_exact.methods.blocks import Method, Settings, condition, motion_of, varying_rate
from fkrare_exact.methods.brownian import Brownian
from fkrare_exact.methods.gradient import Gradient
from fkrare_exact.methods.scalar import Scalar
from fkrare_exact.regions.conditions import Curved, Inapplicable, Set, atoms

_MOST_WASTE = 500.0
"""Beyond this `Scalar.waste`, the local bounds of `Gradient` are worth their cost on a line."""


def method_for(problem: fk.Problem, settings: Settings) -> Method:
    """The fastest method that applies. If none does, the reason is that of the first tried."""
    motion = motion_of(problem)
    if len(problem.state_shape) > 1:
        raise Inapplicable("the state must be a number or a vector")
    fixed = problem.before is not None and not callable(problem.start)
    if problem.excursion and (
        not fixed or problem.contains(problem.before, problem.example_state())
    ):
        raise Inapplicable("it does not follow excursions, or the cycles of a long run")
    if problem.depends_on_time(motion.drift) or problem.depends_on_time(motion.noise):
        raise Inapplicable("the drift and the noise must not take `t`")
    if settings.thrifty and varying_rate(problem):
        raise Inapplicable("it is slow if the rate of jumps varies")
    watched = problem.before, None if problem.at_horizon else problem.reach
    if settings.thrifty and any(_may_leap(problem, each) for each in watched):
        raise Inapplicable("it may never decide a crossing where a score leaps")
    varies = callable(motion.drift) or callable(motion.noise)
    if gradient_diffusion_of(problem) or (varies and problem.state_size > 1):
        return Gradient(problem, settings)
    # On a line there is a second choice, since any drift there is a gradient, and any Brownian
    # motion a diffusion.
    first, second = (Scalar, Gradient) if varies else (Brownian, Scalar)
    try:
        method = first(problem, settings)
    except Inapplicable:
        if problem.state_size == 1:
            with contextlib.suppress(Inapplicable):
                return second(problem, settings)
        raise
    if isinstance(method, Scalar) and method.waste > _MOST_WASTE:
        with contextlib.suppress(Inapplicable):
            return Gradient(problem, settings)
    return method


def _may_leap(problem: fk.Problem, region: Set) -> bool:
    """Whether a set is bounded over boxes by a formula that is not continuous."""
    if isinstance(region, fk.Region) and region.bounds:
        return False
    parts = atoms(condition(problem, region))
    return any(isinstance(each, Curved) and not each.value.continuous for each in parts)
