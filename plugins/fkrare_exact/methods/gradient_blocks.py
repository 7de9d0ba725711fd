"""One block of a gradient diffusion, by the exact algorithm with layers.

The rate has no global upper bound, so each proposed bridge first gets layers, which bound it.
Poisson points then bisect those layers, and the kept path is a chain of layered bridges. Under a
twist the bridge is weighted instead, as in `scalar_blocks`.

The functions share their working arrays. For d variables, `here` has the shape (3, d + 1), and its
rows are the variables with the time, the drifts, and the twist's gradient. `box` has d + 1 layers
for each segment. The two rows of `results` are the inputs and the outputs of a call.
"""

import math

import numpy as np

from fkrare.compiled import call_at, generator_at, helper, routine, scratch, table_at
from fkrare.typing import Floats
from fkrare_exact.layers import operations as layers
from fkrare_exact.layers.operations import END, MAX_HIGH, MIN_LOW, SIZE, START
from fkrare_exact.methods.blocks import DRIFT_SHARE, MAX_POINTS, twisted_speed
from fkrare_exact.pointers import Calls, Pointer
from fkrare_exact.regions import fates
from fkrare_exact.regions.crossing import ELAPSED, FATE, PEAK, VALUES

_AT_POINT, _OVER_BOX, _BOUNDS, _DECIDER = range(4)
"""The items of a routine's data."""
_RATE, _DRIFTS = range(1, 3)
"""The outputs of the routine at a point."""
_BEND, _FLOOR, _FIXED, _SIZE = range(4)
"""The columns of `_BOUNDS`.

No eigenvalue of A's Hessian is above the first, and no rate below the second.
"""
_MAX_PANELS = 4096
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_POINTS_PER_BLOCK = 2.0
"""Longer blocks are fewer, but each Poisson point costs a bisection and may reject the block."""
_twisted_speed = helper(twisted_speed)


@helper
def _at_end(item: int, box: Floats, top: int, results: Floats, calls: Calls) -> float:
    """One output of the routine at a point, at the end of the layers from `box[top]` on."""
    for variable in range(int(table_at(calls[0], _BOUNDS)[0, _SIZE])):
        results[0, 1 + variable] = box[top + variable, END]
    call_at(calls[0], _AT_POINT, results[0], results[1], calls[1])
    return float(results[1, item])


@helper
def _potential_change(box: Floats, results: Floats, calls: Calls) -> float:
    """The change in A from the start of the layers to their end.

    It is the drift's integral along a straight line, by the five-point Gauss-Legendre rule. The
    panels are halved until the sum converges, and it is NaN if it never does.
    """
    size = int(table_at(calls[0], _BOUNDS)[0, _SIZE])
    panels = 1
    last = math.nan
    while panels <= _MAX_PANELS:
        total = scale = 0.0
        for point in range(panels * len(_NODES)):
            panel, node = divmod(point, len(_NODES))
            share = (panel + (1 + _NODES[node]) / 2) / panels
            for variable in range(size):
                start, end = box[variable, START], box[variable, END]
                results[0, 1 + variable] = start + share * (end - start)
            call_at(calls[0], _AT_POINT, results[0], results[1], calls[1])
            for variable in range(size):
                part = results[1, _DRIFTS + variable] * (box[variable, END] - box[variable, START])
                total += part * _WEIGHTS[node] / (2 * panels)
                scale += abs(part) / (2 * panels)
        if abs(total - last) <= 1e-11 * (1 + scale):  # the finer sum is 1,000 times closer still
            return float(total)
        panels = 2 * panels
        last = total
    return math.nan


@helper
def _highest_rate(box: Floats, results: Floats, calls: Calls) -> float:
    """A bound above the rate, wherever the layers allow the path to be."""
    size = int(table_at(calls[0], _BOUNDS)[0, _SIZE])
    for variable in range(size):
        results[0, 1 + variable] = box[variable, MIN_LOW]
        results[0, 2 + size + variable] = box[variable, MAX_HIGH]
    call_at(calls[0], _OVER_BOX, results[0], results[1], calls[1])
    return float(results[1, 2])


@helper
def _length(longest: float, here: Floats, box: Floats, results: Floats, calls: Calls) -> float:
    """A block over which the drift does little, and few Poisson points are needed."""
    bounds = table_at(calls[0], _BOUNDS)
    size = here.shape[1] - 1
    steepness = bounds[0, _BEND]
    for variable in range(size):
        steepness += here[1, variable] ** 2
    block = min(longest, DRIFT_SHARE / steepness)
    for _ in range(200):
        for variable in range(size):
            # The layers are not drawn yet, so a box of 1.5 standard deviations stands in.
            value = here[0, variable]
            spread = 1.5 * math.sqrt(block)
            layers.store(box, variable, layers.straight(value - spread, value + spread))
        most = _highest_rate(box, results, calls)
        if (most - bounds[0, _FLOOR]) * block <= _POINTS_PER_BLOCK:
            return float(block)
        block /= 2
    return 0.0


@helper
def _propose(block: float, here: Floats, box: Floats, results: Floats, calls: Calls) -> int:
    """Draw the end from the Gaussian tilted by exp(A), and layers for the bridge to it."""
    rng = generator_at(calls[1])
    size = here.shape[1] - 1
    bend = table_at(calls[0], _BOUNDS)[0, _BEND]
    # A lies below a paraboloid, and the Gaussian tilted by that is the proposal.
    variance = block / (1 - bend * block)
    while True:
        envelope = 0.0
        for variable in range(size):
            start, drift = here[0, variable], here[1, variable]
            move = drift * variance + math.sqrt(variance) * rng.standard_normal()
            envelope += move * (drift + bend * move / 2)
            layers.store(box, variable, layers.unbounded(start, start + move))
        slack = envelope - _potential_change(box, results, calls)
        if not slack >= -1e-9 * (1 + abs(envelope)):
            return fates.TOO_CURVED if slack == slack else fates.TOO_STEEP
        # The end is kept with the chance exp(-slack).
        if rng.standard_exponential() >= slack:
            break
    _enclose(block, here, box, rng)
    return fates.NEITHER


@helper
def _propose_twisted(
    block: float, here: Floats, box: Floats, results: Floats, calls: Calls
) -> float:
    """As `_propose`, from a shifted Gaussian. It gives the log-weight, but for the rate's part."""
    rng = generator_at(calls[1])
    size = here.shape[1] - 1
    log_weight = 0.0
    for variable in range(size):
        start = here[0, variable]
        speed = _twisted_speed(here[1, variable], here[2, variable], block)
        move = speed * block + math.sqrt(block) * rng.standard_normal()
        log_weight += speed * (speed * block / 2 - move)
        layers.store(box, variable, layers.unbounded(start, start + move))
    log_weight += _potential_change(box, results, calls)
    _enclose(block, here, box, rng)
    return float(log_weight)


@helper
def _enclose(block: float, here: Floats, box: Floats, rng: np.random.Generator) -> None:
    """Give each bridge finite bounds, and the time its layer."""
    size = here.shape[1] - 1
    for variable in range(size):
        layer = layers.narrow(layers.load(box, variable), block, math.sqrt(block), rng)
        layers.store(box, variable, layer)
    layers.store(box, size, layers.straight(here[0, size], here[0, size] + block))


@helper
def _thin(
    block: float,
    size: int,
    own: float,
    box: Floats,
    durations: Floats,
    results: Floats,
    calls: Calls,
) -> tuple[int, int, float]:
    """A fault, the number of segments of the kept bridge or 0, and its log-weight.

    The last segment stays at `box[0]`. `own` is the rate at the start if the bridge is to be
    weighted, and NaN if it is to be kept or rejected.
    """
    rng = generator_at(calls[1])
    floor = table_at(calls[0], _BOUNDS)[0, _FLOOR]
    most = _highest_rate(box, results, calls)
    if not floor <= most < math.inf:
        return fates.BELOW_FLOOR if most < floor else fates.TOO_STEEP, 0, 0.0
    # The weight is the Poisson estimator. With the roof above every rate, each factor is positive.
    weighted = own == own
    roof = most + (most - floor) / 4
    left = block
    log_weight = -own * block if weighted else 0.0
    for count in range(1, MAX_POINTS):
        wait = rng.standard_exponential() / (roof - own if weighted else most - floor)
        if wait >= left:
            durations[0, 0] = left
            return fates.NEITHER, count, log_weight
        durations[count, 0], left, top = wait, left - wait, count * (size + 1)
        layers.split(box, top, 0, (size + 1, size), wait, left, rng)
        rate = _at_end(_RATE, box, top, results, calls)
        slack = 1e-9 * (abs(floor) + abs(most))
        if not floor - slack <= rate <= most + slack:
            return fates.BELOW_FLOOR if rate < floor else fates.TOO_STEEP, 0, 0.0
        if weighted:
            log_weight += math.log((roof - rate) / (roof - own))
        elif floor + rng.random() * (most - floor) < rate:
            return fates.NEITHER, 0, 0.0
    return fates.TOO_STEEP, 0, 0.0


@helper
def _evaluate_start(here: Floats, box: Floats, results: Floats, calls: Calls) -> int:
    """Write the drifts at the start into `here`, and check the rate there against the floor."""
    size = here.shape[1] - 1
    floor = table_at(calls[0], _BOUNDS)[0, _FLOOR]
    for variable in range(size):
        box[variable, END] = here[0, variable]
    sunk = _at_end(_RATE, box, 0, results, calls) < floor - 1e-9 * abs(floor)
    for variable in range(size):
        here[1, variable] = results[1, _DRIFTS + variable]
    return fates.BELOW_FLOOR if sunk else fates.NEITHER


@helper
def _draw(
    longest: float,
    twisted: bool,
    here: Floats,
    box: Floats,
    durations: Floats,
    results: Floats,
    calls: Calls,
) -> tuple[int, float, int, float]:
    """A fault, the block's length, the number of its segments, and its log-weight."""
    fate = _evaluate_start(here, box, results, calls)
    count = 0
    log_weight = 0.0
    own = results[1, _RATE] if twisted else math.nan
    block = _length(longest, here, box, results, calls)
    fate = fate if block > 0 else fates.TOO_STEEP
    while fate == fates.NEITHER and not count:
        if twisted:
            log_weight += _propose_twisted(block, here, box, results, calls)
            fate = fate if log_weight == log_weight else fates.TOO_STEEP
        else:
            fate = _propose(block, here, box, results, calls)
        if fate == fates.NEITHER:
            size = here.shape[1] - 1
            fate, count, of_rate = _thin(block, size, own, box, durations, results, calls)
            log_weight += of_rate
    return fate, block, count, log_weight


@routine
def draw_bridges(inputs: Floats, outputs: Floats, data: Pointer, generator: Pointer) -> None:
    """From the longest block and the variables, to the outputs of `blocks.bridges_from`."""
    size = int(table_at(data, _BOUNDS)[0, _SIZE])
    calls = (data, generator)
    box, durations = scratch(MAX_POINTS * (size + 1), SIZE), scratch(MAX_POINTS, 1)
    here, results = scratch(3, size + 1), scratch(2, 2 * size + _DRIFTS + 1)
    for variable in range(size + 1):
        here[0, variable] = inputs[1 + variable] if variable < size else 0.0
    fate, block, count, _ = _draw(inputs[0], False, here, box, durations, results, calls)
    outputs[0], outputs[1], outputs[2] = fate, count, block
    for position in range(count):
        # The last segment is stored first, so the order of time is 1, 2, ..., 0.
        segment = (position + 1) % count
        row = 3 + position * (1 + size * SIZE)
        outputs[row] = durations[segment, 0]
        for index in range(size * SIZE):
            outputs[row + 1 + index] = box[segment * (size + 1) + index // SIZE, index % SIZE]


@routine
def draw_block(inputs: Floats, outputs: Floats, data: Pointer, generator: Pointer) -> None:
    """Draw a block, and decide where in it the path stops.

    The inputs are the longest block, the peak, the variables and the twist's gradient in them. The
    outputs are those of `crossing`, and then the log-weight.
    """
    size = int(table_at(data, _BOUNDS)[0, _SIZE])
    calls = (data, generator)
    box, durations = scratch(MAX_POINTS * (size + 1), SIZE), scratch(MAX_POINTS, 1)
    here, results = scratch(3, size + 1), scratch(2, 2 * size + _DRIFTS + 1)
    bridge, verdict = scratch(1, 2 + (size + 1) * SIZE), scratch(1, VALUES + size + 1)
    for variable in range(size + 1):
        here[0, variable] = inputs[2 + variable]
    twisted, log_weight = False, 0.0
    for variable in range(size):
        here[2, variable] = inputs[3 + size + variable]
        twisted |= here[2, variable] != 0
    left = inputs[0]
    peak = inputs[1]
    fate = fates.NEITHER
    elapsed = 0.0
    while fate == fates.NEITHER and left > 0:
        fate, block, count, own = _draw(left, twisted, here, box, durations, results, calls)
        log_weight += own
        for position in range(1, count + 1):
            segment = position % count
            bridge[0, 0], bridge[0, 1] = durations[segment, 0], peak
            for index in range((size + 1) * SIZE):
                bridge[0, 2 + index] = box[segment * (size + 1) + index // SIZE, index % SIZE]
            call_at(data, _DECIDER, bridge, verdict, generator)
            fate = int(verdict[0, FATE])
            peak = verdict[0, PEAK]
            elapsed += verdict[0, ELAPSED]
            for variable in range(size + 1):
                here[0, variable] = verdict[0, VALUES + variable]
            if fate != fates.NEITHER:
                break
        if fate == fates.NEITHER and block == left:
            elapsed = inputs[0]  # without the round-off of the sum, which would miss the horizon
        left = left - block if table_at(data, _BOUNDS)[0, _FIXED] else 0.0
    outputs[FATE], outputs[PEAK], outputs[ELAPSED] = fate, peak, elapsed
    for variable in range(size + 1):
        outputs[VALUES + variable] = here[0, variable]
    outputs[VALUES + size + 1] = log_weight
