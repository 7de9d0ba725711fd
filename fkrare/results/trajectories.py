"""Whole paths to the event."""

import attrs

from fkrare.results.arrays import BY_VALUE
from fkrare.typing import Floats


@attrs.frozen
class Trajectory:
    """A path from the start to the target, at each step of its backend.

    With their weights, a result's trajectories are a sample of the paths' law given the event.
    Those of one replicate share their beginnings.

    Parameters
    ----------
    times : array
        The time at each point of the path, in the shape `(points,)`.
    states : array
        The state at each of those times, in the shape `(points, *state_shape)`.
    importance : array
        The importance at each of those times, in the shape `(points,)`.
    weight : float
        The path's weight. Those of one result add up to 1.
    """

    times: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)
    states: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)
    importance: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)
    weight: float
