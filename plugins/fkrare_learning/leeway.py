"""A horizon that leaves leeway: the way to the target may be taken early or late, fast or slowly.

The paths that a fit sees pass each state at about one time, and it may take other times to be
hopeless. Paths at those would lose at every selection, so they would never correct it, and the
estimate would lack their share with no sign of that.
"""

from typing import Any

import numpy as np

import fkrare as fk
from fkrare_learning.opening import depends_on_time
from fkrare_learning.trees import Tree

_IN_GOOD_TIME, _LATEST = 0.9, 0.8
"""Of the horizon. If the usual hit is after the first, the deadline itself fixes the times. The
second is the latest that stands in, as the fit's fall toward the horizon may begin soon after."""
_HALF_WAY = 0.5
"""Of the time of the usual hit."""
_MOVED = 0.4
"""Of a fit's exact equations."""


def stand_ins(problem: fk.Problem, tree: Tree, *, waits: bool) -> Any | None:
    """Spans of time whose values stand in for lower ones at other times, if there is leeway.

    A value that is too high costs only time. No value may fall after the time of the usual hit.
    If the law never changes, more time cannot lower the probability, so the values then also hold
    for earlier times, and those at half that time, when paths are still low, for later ones.
    `waits` says that the event is known to be one that can be waited for.
    """
    if not (problem.horizon and tree.hits) or problem.at_horizon:
        return None
    usual = tree.quantile(tree.particles.times)
    if usual > _IN_GOOD_TIME * problem.horizon and not waits:
        return None
    usual = min(usual, _LATEST * problem.horizon)
    return np.array([[0, 1]] if depends_on_time(problem) else [[0, _HALF_WAY], [1, 1]]) * usual


def scatter(particles: fk.Particles, problem: fk.Problem, rng: np.random.Generator) -> None:
    """Move some to random times. The backward equation holds there too, and needs no path."""
    if problem.horizon and not problem.at_horizon:
        moved = rng.random(len(particles)) < _MOVED
        particles.times[moved] = rng.uniform(0, problem.horizon, moved.sum())
