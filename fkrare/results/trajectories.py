"""Whole paths to the event."""

import attrs

from fkrare.problems.numbers import Floats
from fkrare.results.arrays import array_field


@attrs.frozen
class Trajectory:
    """A path from the start to the target, at each step of its backend.

    With their `weight`s, which add up to 1, a result's trajectories are a sample of the paths'
    law given the event. Those of one replicate share their beginnings.
    """

    times: Floats = array_field()
    states: Floats = array_field()
    importance: Floats = array_field()
    weight: float
