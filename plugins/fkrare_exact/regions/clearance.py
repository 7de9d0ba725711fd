"""Roughly how far a point is from `before` and from `reach`, whatever their shape."""

import math

import fkrare as fk
from fkrare.compiled import routine, scratch, table_at
from fkrare.typing import Floats
from fkrare_exact.layers import operations as layers
from fkrare_exact.pointers import Pointer
from fkrare_exact.regions import crossing
from fkrare_exact.regions.geometry import BEFORE, REACH, Geometry

_DOUBLINGS = 60
"""The most times that a guess is doubled or halved, which covers a factor of 1e18."""


def clearance(geometry: Geometry) -> fk.Routine:
    """From two guesses and the variables, to the two distances, each within a factor of 2."""
    return _clearance(*crossing.program_data(geometry), cost=60.0 * len(geometry.program))


@routine
def _clearance(inputs: Floats, outputs: Floats, data: Pointer, generator: Pointer) -> None:
    settings = table_at(data, crossing.SETTINGS)
    size, noisy = int(settings[0, 0]), int(settings[0, 1])
    box, results = scratch(size, layers.SIZE), scratch(len(table_at(data, crossing.TAPE)), 3)
    for region in (BEFORE, REACH):
        # A cube about the point is doubled while it misses the set, and halved while it may not.
        radius = inputs[region]
        clear = 0.0
        blocked = math.inf
        for _ in range(_DOUBLINGS):
            for variable in range(size):
                value = inputs[2 + variable]
                spread = radius * (variable < noisy)
                layer = value, value, value - spread, value, value, value + spread
                layers.store(box, variable, layer)
            if crossing.status(region, box, 0, results, (data, generator)) == crossing.MISSED:
                clear = radius
                radius = 2 * radius
            else:
                blocked = radius
                radius = radius / 2
            if blocked <= 2 * clear:
                break
        outputs[region] = blocked
