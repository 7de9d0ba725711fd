"""Which set a layered bridge enters first: algorithms 3 and 4 of Hodgson, Johansen and Pollock.

Segments are taken in order of time. Each is cut at the barriers themselves, and is bisected only
if that leaves the order of two crossings, or a joint condition, open.

The routine takes a duration, the highest level reached, and a layer for each variable.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

import fkrare as fk
from fkrare.compiled import generator_at, helper, routine, scratch, table_at
from fkrare.typing import Floats
from fkrare_exact.layers import operations as layers
from fkrare_exact.layers.operations import END, SIZE
from fkrare_exact.pointers import Calls, Pointer
from fkrare_exact.regions import fates, straight_line, verdicts
from fkrare_exact.regions.geometry import (
    BEFORE,
    FIRST_LEVEL,
    FIRST_ROW,
    LAST_ROW,
    LEVEL,
    NEEDS_BOX,
    REACH,
    Geometry,
)

FATE, PEAK, ELAPSED, SEGMENTS, VALUES = range(5)
"""The outputs. The values are the variables' where the last segment that was looked at ends."""
MAX_DEPTH = 100
"""Bisections of one segment. After so many, the path's spread is 1e-15 of the block's."""
MAX_SEGMENTS = 200_000
"""In one block. More are taken to mean that a score's bounds do not close in on it."""
TAPE, SPANS, SETTINGS, _TRAIL = range(verdicts.FIRST_ROUTINE)
"""The items of the routine's data."""
MISSED, OPEN, ENTERED, INVALID = range(4)
"""What the layers show of a set. `OPEN` is not yet known, and `INVALID` is a failure of bounds."""
_GAP = 1.0
"""How long an extreme's interval is left for a box, in standard deviations of the increment."""
_LOCATED = 2.0**-20
"""The part of a block to which a hitting time is narrowed down."""


def decider(geometry: Geometry, *, locate: bool, trail: Floats | None = None) -> fk.Routine:
    """With a `trail`, each segment that the bridge ends up in is written to a row of it."""
    # The cost is nominal. A set that needs a box takes many bisections, and a threshold one cut.
    cost = 20_000.0 if geometry.spans[:, NEEDS_BOX].any() else 300.0 * len(geometry.variables)
    return _decide(*program_data(geometry, locate, trail), cost=cost / 10)


def program_data(
    geometry: Geometry, locate: bool = False, trail: Floats | None = None
) -> list[ArrayLike | fk.Routine]:
    settings = [len(geometry.variables), geometry.noisy, locate]
    tables = (
        geometry.program,
        geometry.spans,
        settings,
        np.zeros((0, 1)) if trail is None else trail,
    )
    return [*tables, *(each.make_routine() for each in geometry.bounded)]


@helper
def status(region: int, box: Floats, top: int, results: Floats, calls: Calls) -> int:
    """What the layers from `box[top]` on show of a set."""
    program, spans = table_at(calls[0], TAPE), table_at(calls[0], SPANS)
    if region >= len(spans):
        return MISSED
    first, last = int(spans[region, FIRST_ROW]), int(spans[region, LAST_ROW])
    # The whole box is tried first, and then its end, which is a point that the path surely takes.
    for at_end in range(2):
        if not verdicts.run(program, first, last, box, top, at_end == 1, results, calls):
            return INVALID
        if results[last, verdicts.MET]:
            return ENTERED
        if not (at_end or results[last, verdicts.MOST]):
            return MISSED
    return OPEN


@helper
def _refine(region: int, box: Floats, top: int, noisy: int, duration: float, calls: Calls) -> bool:
    """Cut the layers where this set needs them cut. The result is whether that told anything."""
    program, spans = table_at(calls[0], TAPE), table_at(calls[0], SPANS)
    rng = generator_at(calls[1])
    changed = False
    for row in range(int(spans[region, FIRST_ROW]), int(spans[region, LAST_ROW]) + 1):
        code = program[row, straight_line.OPERATION]
        variable = int(program[row, straight_line.FIRST])
        if (code <= straight_line.BELOW or code == straight_line.VARIABLE) and variable < noisy:
            old = layers.load(box, top + variable)
            if code == straight_line.VARIABLE:
                new = layers.narrow(old, duration, _GAP * math.sqrt(duration), rng)
            else:
                new = layers.refine(old, duration, program[row, straight_line.VALUE], rng)
            layers.store(box, top + variable, new)
            changed |= new != old
    return changed


@helper
def _is_round_off(box: Floats, top: int, noisy: int, duration: float) -> bool:
    """Whether the segment is too short for floats to tell its points apart."""
    largest = 0.0
    for variable in range(noisy):
        largest = max(largest, abs(box[top + variable, END]))
    # Its spread is then only some tens of units in the last place of its position.
    return math.sqrt(duration) < 1e-14 * largest


@helper
def _record(trail: Floats, count: int, box: Floats, top: int, size: int, duration: float) -> int:
    """Write a finished segment to the trail, if there is one, and count it."""
    if len(trail):
        trail[count, 0] = duration
        for index in range(size * SIZE):
            trail[count, 1 + index] = box[top + index // SIZE, index % SIZE]
    return count + 1


@routine
def _decide(inputs: Floats, outputs: Floats, data: Pointer, generator: Pointer) -> None:
    spans, settings, trail = table_at(data, SPANS), table_at(data, SETTINGS), table_at(data, _TRAIL)
    size, noisy = int(settings[0, 0]), int(settings[0, 1])
    fine = _LOCATED * inputs[0] if settings[0, 2] else math.inf
    # `box` is a stack of segments, `size` rows each, with the earliest on top.
    box, durations = scratch((MAX_DEPTH + 1) * size, SIZE), scratch(MAX_DEPTH + 1, 1)
    results = scratch(len(table_at(data, TAPE)), 3)
    calls = (data, generator)
    for index in range(size * SIZE):
        box[index // SIZE, index % SIZE] = inputs[2 + index]
    durations[0, 0], peak, level = inputs[0], inputs[1], FIRST_LEVEL
    while level < len(spans) and spans[level, LEVEL] <= peak:
        level += 1
    fate = fates.NEITHER
    depth = 0
    count = 0
    elapsed = 0.0
    top = 0
    while depth >= 0 and fate == fates.NEITHER:
        top = depth * size
        duration = durations[depth, 0]
        before = status(BEFORE, box, top, results, calls)
        reach = status(REACH, box, top, results, calls)
        # A level counts only if it comes before `before`, and matters only short of the target.
        next_level = status(level, box, top, results, calls) if reach == MISSED else MISSED
        if max(before, reach, next_level) == INVALID or count >= MAX_SEGMENTS:
            fate = fates.UNDECIDED if count >= MAX_SEGMENTS else fates.BAD_BOUNDS
            break
        if next_level == ENTERED and before == MISSED:
            peak = spans[level, LEVEL]
            level += 1
            continue
        refined = False
        for region, known in ((BEFORE, before), (REACH, reach), (level, next_level)):
            refined |= known == OPEN and _refine(region, box, top, noisy, duration, calls)
        if refined:
            continue
        # A segment that enters the target is bisected further, if the hit is to be located.
        decided = max(reach, next_level) == MISSED and before != OPEN
        decided |= reach == ENTERED and before == MISSED and duration <= fine
        if decided or depth == MAX_DEPTH or _is_round_off(box, top, noisy, duration):
            # If floats cannot tell which set came first, the path fails.
            if ENTERED in (before, reach):
                fate = fates.FAILED if before == ENTERED else fates.REACHED
            count = _record(trail, count, box, top, size, duration)
            elapsed = elapsed + duration
            depth -= 1
        else:
            half = durations[depth, 0] = durations[depth + 1, 0] = duration / 2
            layers.split(box, top + size, top, (size, noisy), half, half, generator_at(generator))
            depth += 1
    for variable in range(size):
        outputs[VALUES + variable] = box[top + variable, END]
    outputs[FATE], outputs[PEAK] = fate, peak
    outputs[ELAPSED] = elapsed if depth >= 0 else inputs[0]
    # The segments after the stop are recorded too, since a skeleton keeps its whole path.
    for rest in range(depth, -1, -1):
        count = _record(trail, count, box, rest * size, size, durations[rest, 0])
    outputs[SEGMENTS] = count
