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
    """A bounded turn at the lanes, after which the kernel can be interrupted."""

    lanes: Lanes
    width: int
    """How many lanes to fill."""
    steps: int
    """About how many to take in this turn."""
    max_steps: int
    """Beyond which a path is endless."""
    report: NDArray[np.int64]
