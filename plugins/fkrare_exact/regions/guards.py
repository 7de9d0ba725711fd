"""The slow case of a block, in which the path may have crossed a guard.

A variable's *guards* are the nearest thresholds below and above its start, so the path is surely
not absorbed between them. The lanes compare a uniform with the sum of the two one-sided crossing
probabilities, and most blocks end there. These routines finish the comparison with the same
uniform, so the law is exact. They take a duration and, for each variable, its two ends, its two
guards and that uniform. Their outputs are those of `crossing`.
"""

import math

import numpy as np

from fkrare.compiled import call_at, generator_at, helper, routine, scratch, table_at
from fkrare.typing import Floats
from fkrare_exact.layers import operations as layers
from fkrare_exact.layers.staying import exit_time, first_exit, staying
from fkrare_exact.pointers import Pointer
from fkrare_exact.regions import fates
from fkrare_exact.regions.crossing import ELAPSED, FATE, VALUES

LOW, HIGH, LOW_FATE, HIGH_FATE, LOCATE = range(5)
"""The columns of a table that describes the two barriers on a line."""


@helper
def leave_line(
    line: Floats,
    start: float,
    end: float,
    duration: float,
    uniform: float,
    rng: np.random.Generator,
) -> tuple[int, float, float]:
    """The fate of a bridge between two barriers, and the time and place at which it stops."""
    low, high = line[0, LOW], line[0, HIGH]
    side = first_exit(low, high, start, end, duration, uniform)
    if side == 0:
        return fates.NEITHER, duration, end
    place, fate = (high, line[0, HIGH_FATE]) if side > 0 else (low, line[0, LOW_FATE])
    # Only the time of a success is reported, so that of a failure is not drawn.
    if line[0, LOCATE] and fate == fates.REACHED:
        duration = exit_time(side * (place - start), high - low, abs(end - place), duration, rng)
    return int(fate), duration, place


@routine
def on_line(inputs: Floats, outputs: Floats, data: Pointer, generator: Pointer) -> None:
    """For one variable whose guards are its barriers. The data has a row for each gap."""
    rng = generator_at(generator)
    lines = table_at(data, 0)
    row = 0
    while row + 1 < len(lines) and inputs[1] > lines[row + 1, LOW]:
        row += 1
    stop = leave_line(lines[row:], inputs[1], inputs[2], inputs[0], inputs[5], rng)
    outputs[FATE], outputs[ELAPSED], outputs[VALUES] = stop


@routine
def in_box(inputs: Floats, outputs: Floats, data: Pointer, generator: Pointer) -> None:
    """For any aligned sets. The data is their decider, and the number of variables."""
    size = int(table_at(data, 1)[0, 0])
    duration = inputs[0]
    bridge, verdict = scratch(1, 2 + size * layers.SIZE), scratch(1, VALUES + size)
    bridge[0, 0], bridge[0, 1] = duration, -math.inf
    for variable in range(size):
        at = 1 + 5 * variable
        start, end, low, high = inputs[at], inputs[at + 1], inputs[at + 2], inputs[at + 3]
        # On the unit interval come the paths that cross low alone, both, high alone, neither.
        dips = inputs[at + 4] < 1 - staying(low, math.inf, start, end, duration)
        inside = staying(low, high, start, end, duration)
        low_alone = staying(-math.inf, high, start, end, duration) - inside
        peaks = low_alone <= inputs[at + 4] < 1 - inside
        least = min(start, end)
        most = max(start, end)
        # What was crossed is written as a layer, from which the decider goes on.
        minimum = (-math.inf, min(low, least)) if dips else (low, least)
        maximum = (max(high, most), math.inf) if peaks else (most, high)
        layer = start, end, minimum[0], minimum[1], maximum[0], maximum[1]
        for column in range(layers.SIZE):
            bridge[0, 2 + variable * layers.SIZE + column] = layer[column]
    call_at(data, 0, bridge, verdict, generator)
    for index in range(VALUES + size):
        outputs[index] = verdict[0, index]
