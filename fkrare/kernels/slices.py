"""What a kernel and a compiled loop over its lanes tell each other."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fkrare.compiler.code.workspace import Lanes

PAUSED, FINISHED, FAULT, ENDLESS = range(4)
"""How a slice ends. With the last two, the lane at fault is reported."""
STEPS, MOVES, CULPRIT, ACTIVE, SWEEPS = range(REPORT_LENGTH := 5)
"""The report: steps taken, particles moved into lanes, that lane, lanes in use, and sweeps made."""


class Slice(NamedTuple):
    """A bounded turn at the lanes, after which the kernel can be interrupted.

    Attributes
    ----------
    lanes : Lanes
        The workspace, whose `rows` has a column for each lane.
    width : int
        How many lanes to fill.
    steps : int
        About how many steps to take in this turn, over all lanes.
    max_steps : int
        The steps beyond which a path counts as endless.
    report : array of int
        The loop's counts, at the indices `STEPS`, `MOVES` and `CULPRIT`. They carry over from one
        turn to the next.
    """

    lanes: Lanes
    width: int
    steps: int
    max_steps: int
    report: NDArray[np.int64]
