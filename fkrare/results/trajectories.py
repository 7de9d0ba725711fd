"""Whole paths to the event."""

import attrs

from fkrare.problems.numbers import Floats
from fkrare.results.arrays import BY_VALUE


@attrs.frozen
class Trajectory:
    """A path from the start to the target, at each step of its backend.

    With their `weight`s, which add up to 1, a result's trajectories are a sample of the paths'
    law given the event. Those of one replicate share their beginnings.
    """

    times: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)
    states: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)
    importance: Floats = attrs.field(eq=BY_VALUE, hash=False, repr=False)
    weight: float
