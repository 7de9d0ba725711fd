"""For an infinite horizon: how long a path may go on before it plays roulette.

Any length gives an unbiased estimate. One that is too short for the paths which do reach the
target gives them large weights, and one that is too long wastes steps on those which never will.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from fkrare.feynman_kac.particles import Layout, Particles
from fkrare.problems.regions import Region

if TYPE_CHECKING:
    from fkrare.feynman_kac.kernel import Kernel

_PATHS, _FIRST_STEPS, _EFFORT = 200, 32, 1e8
_STRAGGLERS = 0.02
"""The share of paths that may still set a record, or end, when all are taken to have left."""
_MARGIN = 4
"""The way to the target takes about as long as it takes plain paths to go as far from it."""
_BLIND_STEPS = 1024
"""The least that a predicate gets, as it does not show how near a path is."""


def measure_patience(kernel: "Kernel") -> int:
    """From plain paths, on a kernel whose importance is the target's own score."""
    rng, reach = np.random.default_rng(0), kernel.problem.reach
    now, steps = kernel.start(_PATHS, rng), 0
    first, gap, fallen = _median(now), 0.0, 0.0
    if isinstance(reach, Region):
        gap = min(reach.importance(edge) for edge in reach.gap if math.isfinite(edge)) - first
    while now.running.any() and kernel.effort < _EFFORT:
        earlier, now = now, kernel.step(now, steps or _FIRST_STEPS, rng)
        steps += steps or _FIRST_STEPS
        active = np.mean((now.peaks > earlier.peaks) | (now.reached & earlier.running))
        fell, fallen = fallen, first - _median(now)
        if active <= _STRAGGLERS and not fell < fallen < gap:
            break
    return _MARGIN * max(steps, _FIRST_STEPS if isinstance(reach, Region) else _BLIND_STEPS)


def _median(particles: Particles) -> float:
    running = particles.importance[particles.running]
    return float(np.median(running)) if len(running) else math.nan


def have_played(particles: Particles, kernel: "Kernel") -> np.ndarray:
    """Flags of those that have won at roulette. Their reprieve is two columns after the weight."""
    weight = Layout(kernel.problem.state_shape, particles.memory.shape[1]).log_weight
    return np.asarray(particles.table[:, weight + 2] > 0)
