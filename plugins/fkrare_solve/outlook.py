"""A look far beyond the frontier, before a value that has only settled is believed.

A cap, a reset or crowding may turn paths back long after the states that were listed, and a second
mode may lie beyond them. So single rows are listed at doubling distances on the likeliest way out.
"""

import numpy as np

from fkrare.typing import Floats
from fkrare_solve.exploring import ALL_LOST, IN_REACH
from fkrare_solve.space import Space

_DOUBLINGS, _MOST_OUTCOMES = 30, 10_000


def outlook(space: Space) -> tuple[Floats, bool]:
    """The drift outward at the frontier and at each distance, and whether a move there may hit."""
    frontier = space.frontier
    edge = frontier[np.argmin(space.costs[frontier])]
    home = np.argmin(space.costs[: len(space)])
    state = space.coordinates[edge].astype(float)
    way = state - space.coordinates[home]
    way[abs(way) < abs(way).max() / 2] = 0  # such a coordinate may be a phase, and stay bounded
    # A reset is due as its condition comes to hold, which no single state shows.
    drifts = []
    can_hit = bool(space.kernel.problem.dynamics.resets)
    for doubling in range(_DOUBLINGS):
        there = state + (2**doubling - 1) * way
        ends, weights, statuses = space.moves_from(there, space.statuses[edge])
        drifts.append(weights @ np.where(statuses >= ALL_LOST, 0.0, (ends - there) @ way))
        can_hit |= bool((statuses == IN_REACH).any())
        if len(weights) > _MOST_OUTCOMES:
            break
    return np.array(drifts), can_hit
