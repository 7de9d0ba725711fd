"""For an infinite horizon: how long a path may go on before it plays roulette.

Any length gives an unbiased estimate. One that is too short for the paths which do reach the
target gives them large weights, and one that is too long wastes steps on those which never will.
"""

import math
from typing import cast

import numpy as np

from fkrare.feynman_kac.particles import Particles, layout_of
from fkrare.kernels.code import Code
from fkrare.kernels.engine import Engine
from fkrare.kernels.kernel import Kernel
from fkrare.problems.derived import derived
from fkrare.problems.problem import Problem
from fkrare.problems.regions import Region
from fkrare.stepping.backend import PathBackend
from fkrare.typing import Flags

_PATHS, _FIRST_STEPS, _BUDGET = 200, 32, 1e8
"""The trial's paths, its first length, and its limit in nominal nanoseconds (0.1 s)."""
_ACTIVE_SHARE = 0.02
"""The trial may end once no more than this share of paths set a new peak or hit in a round."""
_MARGIN = 4
"""A safety factor on the trial's length, which is only a guess at the time that a hit takes."""
_BLIND_STEPS = 1024
"""The least that a predicate gets, as it does not show how near a path is."""
_AMPLE_STEPS = 2**14
"""If all the trial's paths end, roulette has little to save, and a hit may be far longer."""


def with_patience(problem: Problem, backend: PathBackend) -> Problem:
    """The problem, with the age at which paths play roulette if its horizon is infinite."""
    if problem.horizon != math.inf:
        return problem
    if backend.max_steps:
        return derived(problem, patience=backend.max_steps)
    # With no importance of its own, a problem has the score of its target as one.
    plain = derived(problem, importance=None, scales=())
    return derived(problem, patience=_measured(Kernel(Engine.of(Code(plain, backend)))))


def _measured(kernel: Kernel) -> int:
    """The age in steps for the first roulette, from plain paths whose length doubles each round.

    The kernel's importance must be the target's own score. The way to the target is taken to be
    about as long as the time in which plain paths drift as far away from it.
    """
    # The seed is fixed, so that a problem has the same patience in every run.
    rng = np.random.default_rng(0)
    reach = kernel.problem.reach
    now = kernel.start(_PATHS, rng)
    steps = 0
    first = _median(now)
    gap = 0.0
    fallen = 0.0
    if isinstance(reach, Region):
        edges = (cast(float, reach.importance(edge)) for edge in reach.gap if math.isfinite(edge))
        gap = min(edges) - first
    while now.running.any() and kernel.effort < _BUDGET:
        earlier = now
        now = kernel.step(now, steps or _FIRST_STEPS, rng)
        steps += steps or _FIRST_STEPS
        active = np.mean((now.peaks > earlier.peaks) | (now.reached & earlier.running))
        fell = fallen
        fallen = first - _median(now)
        # Go on while the median is still falling, but has fallen by less than the gap.
        if active <= _ACTIVE_SHARE and not fell < fallen < gap:
            break
    age = steps
    while now.running.any() and _MARGIN * age < _AMPLE_STEPS and kernel.effort < _BUDGET:
        now = kernel.step(now, age, rng)
        age *= 2
    if not now.running.any():
        return max(_MARGIN * age, _AMPLE_STEPS)
    return _MARGIN * max(steps, _FIRST_STEPS if isinstance(reach, Region) else _BLIND_STEPS)


def _median(particles: Particles) -> float:
    """The median importance of those still running."""
    running = particles.importance[particles.running]
    return float(np.median(running)) if len(running) else math.nan


def have_played(particles: Particles) -> Flags:
    """Flags of those that have won at roulette. Their reprieve is two columns after the weight."""
    weight = layout_of(particles).log_weight
    return np.asarray(particles.table[:, weight + 2] > 0)
