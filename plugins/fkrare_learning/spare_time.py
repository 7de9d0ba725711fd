"""A horizon with time to spare: the way to the target may be taken early or late, fast or slowly.

The paths that a fit sees pass each state at about one time, and it may take other times to be
hopeless. Paths at those would lose at every selection, so they would never correct it, and the
estimate would lack their share with no sign of that.
"""

import numpy as np

import fkrare as fk
from fkrare_learning.kinds import Floats
from fkrare_learning.opening import depends_on_time
from fkrare_learning.trees import Tree

_IN_GOOD_TIME, _LATEST = 0.9, 0.8
"""Shares of the horizon. If the usual hit is after the first, the deadline itself fixes the times.
The second is the latest that stands in, as the fit's fall toward the horizon may begin soon
after."""
_HALF_WAY = 0.5
"""A share of the time of the usual hit."""
_MOVED = 0.4
"""The share of a fit's exact equations that are put at random times."""
_LAST_MINUTE = 60
"""How many equations a chain's fit has at its last steps. That is about a fifteenth of all, which
mends a false wall there, and costs the fit little elsewhere."""


def stand_ins(problem: fk.Problem, tree: Tree, *, waits: bool) -> Floats | None:
    """Spans of time whose values stand in for lower ones at others, if there is time to spare.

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
    spans: Floats = (
        np.array([[0, 1]] if depends_on_time(problem) else [[0, _HALF_WAY], [1, 1]]) * usual
    )
    return spans


def scatter(particles: fk.Particles, problem: fk.Problem, rng: np.random.Generator) -> None:
    """Move some particles to random times, in place. The backward equation needs no path there."""
    if problem.horizon and not problem.at_horizon:
        moved = rng.random(len(particles)) < _MOVED
        particles.times[moved] = rng.uniform(0, problem.horizon, moved.sum())


def at_the_last_minute(
    problem: fk.Problem, tree: Tree, rng: np.random.Generator
) -> list[fk.Particles]:
    """For a chain with a deadline: states that were soon to hit, moved to its last steps.

    The very last step can hold some percent of the answer. A twist that wrongly despairs of it
    hurries all paths in before then, so no tree has a state there to correct the fit.
    """
    if not (problem.horizon and problem.process.discrete_time and tree.hits) or problem.at_horizon:
        return []
    (hits,) = np.nonzero(tree.particles.reached & (tree.parents >= 0))
    if not len(hits):
        return []
    hits = rng.choice(hits, _LAST_MINUTE)
    near = tree.particles[tree.parents[hits]]
    # The steps that are left are log-uniform, from 1 to about those that the hit took.
    taken = tree.particles.times[hits] - near.times
    near.times[:] = problem.horizon - np.floor((taken + 1) ** rng.random(len(hits)))
    return [near]
